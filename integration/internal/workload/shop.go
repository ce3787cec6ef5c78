package workload

import (
	"context"
	"fmt"
)

const (
	shoppers = 5000
	products = 2000
)

// Shop is an ordinary web service: mostly single reads, some through joins, and short
// transactions on one user's rows. Users are picked evenly, so true conflicts are rare.
// No user ever has two open carts.
var Shop = Workload{
	Name: "shop",
	schema: fmt.Sprintf(`
		CREATE TYPE order_status AS ENUM ('cart', 'placed');
		CREATE TABLE users (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), email text NOT NULL, credit bigint NOT NULL DEFAULT 1000000);
		CREATE UNIQUE INDEX ON users (lower(email));
		CREATE TABLE sessions (token text PRIMARY KEY, user_id uuid NOT NULL REFERENCES users, seen_at timestamptz NOT NULL DEFAULT now());
		CREATE INDEX ON sessions (user_id);
		CREATE TABLE products (id int PRIMARY KEY, name text NOT NULL, price int NOT NULL, stock int NOT NULL);
		CREATE TABLE orders (
			id bigserial PRIMARY KEY, user_id uuid NOT NULL REFERENCES users, status order_status NOT NULL DEFAULT 'cart',
			total bigint NOT NULL DEFAULT 0, updated_at timestamptz NOT NULL DEFAULT now());
		CREATE INDEX ON orders (user_id, id);
		CREATE TABLE order_lines (
			id bigserial PRIMARY KEY, order_id bigint NOT NULL REFERENCES orders, product_id int NOT NULL REFERENCES products, quantity int NOT NULL);
		CREATE INDEX ON order_lines (order_id);
		CREATE INDEX ON order_lines (product_id);
		CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.updated_at := now(); RETURN NEW; END';
		CREATE TRIGGER touch BEFORE UPDATE ON orders FOR EACH ROW EXECUTE FUNCTION touch();

		INSERT INTO users (id, email) SELECT lpad(to_hex(n), 32, '0')::uuid, 'User' || n || '@example.com' FROM generate_series(1, %[1]d) n;
		INSERT INTO sessions SELECT 'token-' || n, lpad(to_hex(n), 32, '0')::uuid FROM generate_series(1, %[1]d) n;
		INSERT INTO products SELECT n, 'Product ' || n, 1 + n %% 50, 1000000 FROM generate_series(1, %[2]d) n;
		INSERT INTO orders (user_id, status) SELECT id, s FROM unnest('{placed,placed,cart}'::order_status[]) s, users;
		INSERT INTO order_lines (order_id, product_id, quantity) SELECT id, 1 + id * 7 * n %% %[2]d, 1 FROM orders, generate_series(1, 2) n;
		ANALYZE`, shoppers, products),
	broken: "SELECT count(*) FROM (SELECT FROM orders WHERE status = 'cart' GROUP BY user_id HAVING count(*) > 1) twice",
	next: func(g *Generator) Txn {
		n, product, share := g.upTo(shoppers), g.upTo(products), g.upTo(100)
		user, token := shopper{fmt.Sprintf("%032x", n), g.options.ForUpdate}, fmt.Sprint("token-", n)
		lone := func(sql string, arg any) Txn {
			g.Lone = true
			return func(ctx context.Context, q Querier) error { return q.Exec(ctx, sql, arg) }
		}
		switch {
		case share <= 25:
			return lone("SELECT u.id, u.email FROM sessions s JOIN users u ON u.id = s.user_id WHERE s.token = $1", token)
		case share <= 40:
			return lone(`SELECT o.id, o.status, p.name, l.quantity
				FROM (SELECT id, status FROM orders WHERE user_id = $1 ORDER BY id DESC LIMIT 5) o
				JOIN order_lines l ON l.order_id = o.id JOIN products p ON p.id = l.product_id`, user.id)
		case share <= 60:
			return lone("SELECT name, price, stock FROM products WHERE id = $1", product)
		case share <= 70:
			return lone("UPDATE sessions SET seen_at = now() WHERE token = $1", token)
		case share <= 97:
			if g.Keys = append(g.Keys, n); share <= 87 {
				return user.addLine(product)
			}
			return user.checkOut
		}
		return signUp(fmt.Sprintf("New%d.%d.%d@example.com", g.options.Seed, g.options.Client, g.made))
	},
}

type shopper struct {
	id        string
	forUpdate bool
}

// cart returns 0 if there is none.
func (s shopper) cart(ctx context.Context, q Querier) (int64, error) {
	if s.forUpdate {
		if err := q.Exec(ctx, "SELECT FROM users WHERE id = $1 FOR NO KEY UPDATE", s.id); err != nil {
			return 0, err
		}
	}
	return q.Int(ctx, "SELECT coalesce(max(id), 0) FROM orders WHERE user_id = $1 AND status = 'cart'", s.id)
}

func (s shopper) addLine(product int) Txn {
	return func(ctx context.Context, q Querier) error {
		cart, err := s.cart(ctx, q)
		if err == nil && cart == 0 {
			cart, err = q.Int(ctx, "INSERT INTO orders (user_id) VALUES ($1) RETURNING id", s.id)
		}
		if err != nil {
			return err
		}
		return q.Exec(ctx, "INSERT INTO order_lines (order_id, product_id, quantity) VALUES ($1, $2, 1)", cart, product)
	}
}

func (s shopper) checkOut(ctx context.Context, q Querier) error {
	cart, err := s.cart(ctx, q)
	if err != nil || cart == 0 {
		return err
	}
	total, err := q.Int(ctx, `SELECT coalesce(sum(l.quantity * p.price), 0)
		FROM order_lines l JOIN products p ON p.id = l.product_id WHERE l.order_id = $1`, cart)
	if err != nil {
		return err
	}
	if credit, err := q.Int(ctx, "SELECT credit FROM users WHERE id = $1", s.id); err != nil || credit < total {
		return err
	}
	if err := q.Exec(ctx, `UPDATE products p SET stock = p.stock - l.quantity
		FROM order_lines l WHERE l.order_id = $1 AND p.id = l.product_id AND p.stock >= l.quantity`, cart); err != nil {
		return err
	}
	return q.Exec(ctx, "UPDATE orders SET status = 'placed', total = $2 WHERE id = $1", cart, total)
}

func signUp(email string) Txn {
	return func(ctx context.Context, q Querier) error {
		if taken, err := q.Int(ctx, "SELECT count(*) FROM users WHERE lower(email) = lower($1)", email); err != nil || taken > 0 {
			return err
		}
		return q.Exec(ctx, "INSERT INTO users (email) VALUES ($1)", email)
	}
}
