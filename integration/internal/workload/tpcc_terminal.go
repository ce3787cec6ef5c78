package workload

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
)

// terminal makes one TPC-C transaction, with its statements in the standard's order.
type terminal struct {
	*Generator
	warehouse, district int
}

// skewed is the standard's non-uniform choice from 1 to n.
func (t terminal) skewed(mask, n int) int { return 1 + (t.random.IntN(mask+1)|t.upTo(n))%n }

func (t terminal) otherWarehouse() int { return 1 + t.warehouse%warehouses }

func (t terminal) locking(query string) string {
	if t.options.ForUpdate {
		return query + " FOR UPDATE"
	}
	return query
}

// script runs statements until one fails.
type script struct {
	ctx context.Context
	q   Querier
	err error
}

func (s *script) exec(sql string, args ...any) {
	if s.err == nil {
		s.err = s.q.Exec(s.ctx, sql, args...)
	}
}

func (s *script) row(into []any, sql string, args ...any) {
	if s.err == nil {
		s.err = s.q.Row(s.ctx, into, sql, args...)
	}
}

// foundNothing clears the error of a query that had no row.
func (s *script) foundNothing() bool {
	none := errors.Is(s.err, sql.ErrNoRows)
	if none {
		s.err = nil
	}
	return none
}

func scripted(run func(*script)) Txn {
	return func(ctx context.Context, q Querier) error {
		s := script{ctx: ctx, q: q}
		run(&s)
		return s.err
	}
}

func (t terminal) newOrder() Txn {
	type line struct{ item, supplier, quantity int }
	w, d, c := t.warehouse, t.district, t.skewed(127, districtCustomers)
	lines := make([]line, 4+t.upTo(11))
	for i := range lines {
		if lines[i] = (line{t.skewed(1023, items), w, t.upTo(10)}); t.upTo(100) == 1 {
			lines[i].supplier = t.otherWarehouse()
		}
	}
	slices.SortFunc(lines, func(a, b line) int { return cmp.Or(a.supplier-b.supplier, a.item-b.item) })
	if t.upTo(100) == 1 {
		lines[len(lines)-1].item = items + 1
	}
	return scripted(func(s *script) {
		var discount, warehouseTax, districtTax, order, price, quantity int
		var text string
		s.row([]any{&discount, &text, &warehouseTax}, `SELECT c_discount, c_credit, w_tax FROM customer, warehouse
			WHERE w_id = $1 AND c_w_id = w_id AND c_d_id = $2 AND c_id = $3`, w, d, c)
		s.row([]any{&order, &districtTax}, t.locking("SELECT d_next_o_id, d_tax FROM district WHERE d_w_id = $1 AND d_id = $2"), w, d)
		s.exec("UPDATE district SET d_next_o_id = $3 WHERE d_w_id = $1 AND d_id = $2", w, d, order+1)
		s.exec("INSERT INTO orders VALUES ($1, $2, $3, $4, now(), NULL, $5)", w, d, order, c, len(lines))
		s.exec("INSERT INTO new_order VALUES ($1, $2, $3)", w, d, order)
		for i, l := range lines {
			if s.row([]any{&price, &text}, "SELECT i_price, i_name FROM item WHERE i_id = $1", l.item); s.foundNothing() {
				s.err = ErrRolledBack
			}
			s.row([]any{&quantity, &text}, t.locking("SELECT s_quantity, s_dist FROM stock WHERE s_w_id = $1 AND s_i_id = $2"), l.supplier, l.item)
			if quantity -= l.quantity; quantity < 10 {
				quantity += 91
			}
			remote := 0
			if l.supplier != w {
				remote = 1
			}
			s.exec(`UPDATE stock SET s_quantity = $3, s_ytd = s_ytd + $4, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + $5
				WHERE s_w_id = $1 AND s_i_id = $2`, l.supplier, l.item, quantity, l.quantity, remote)
			amount := l.quantity * price * (10_000 + warehouseTax + districtTax) / 10_000 * (10_000 - discount) / 10_000
			s.exec("INSERT INTO order_line VALUES ($1, $2, $3, $4, $5, $6, NULL, $7, $8, $9)", w, d, order, i+1, l.item, l.supplier, l.quantity, amount, text)
		}
	})
}

// customer picks one by number, or more often by surname.
func (t terminal) customer(w, d int) func(*script) int {
	if t.upTo(100) > 60 {
		c := t.skewed(127, districtCustomers)
		return func(*script) int { return c }
	}
	surname := fmt.Sprint("name", t.skewed(31, surnames))
	return func(s *script) (c int) {
		s.row([]any{&c}, `SELECT (array_agg(c_id ORDER BY c_first))[(count(*) + 1) / 2] FROM customer
			WHERE c_w_id = $1 AND c_d_id = $2 AND c_last = $3`, w, d, surname)
		return c
	}
}

func (t terminal) payment() Txn {
	w, d, amount := t.warehouse, t.district, 99+t.upTo(499_901)
	customerW, customerD := w, d
	if t.upTo(100) > 85 {
		customerW, customerD = t.otherWarehouse(), t.upTo(districts)
	}
	find := t.customer(customerW, customerD)
	return scripted(func(s *script) {
		const where = " WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3"
		var warehouseName, districtName, credit string
		var balance int64
		s.exec("UPDATE warehouse SET w_ytd = w_ytd + $2 WHERE w_id = $1", w, amount)
		s.row([]any{&warehouseName}, "SELECT w_name FROM warehouse WHERE w_id = $1", w)
		s.exec("UPDATE district SET d_ytd = d_ytd + $3 WHERE d_w_id = $1 AND d_id = $2", w, d, amount)
		s.row([]any{&districtName}, "SELECT d_name FROM district WHERE d_w_id = $1 AND d_id = $2", w, d)
		c := find(s)
		s.row([]any{&balance, &credit}, t.locking("SELECT c_balance, c_credit FROM customer"+where), customerW, customerD, c)
		s.exec("UPDATE customer SET c_balance = $4, c_ytd_payment = c_ytd_payment + $5, c_payment_cnt = c_payment_cnt + 1"+where,
			customerW, customerD, c, balance-int64(amount), amount)
		if credit == "BC" {
			s.exec("UPDATE customer SET c_data = left($4 || c_data, 500)"+where, customerW, customerD, c, fmt.Sprint(c, w, d, amount))
		}
		s.exec("INSERT INTO history VALUES ($1, $2, $3, $4, $5, now(), $6, $7)", customerW, customerD, c, w, d, amount, warehouseName+" "+districtName)
	})
}

func (t terminal) orderStatus() Txn {
	w, d := t.warehouse, t.district
	find := t.customer(w, d)
	return scripted(func(s *script) {
		var balance, order, expected, lines int64
		c := find(s)
		s.row([]any{&balance}, "SELECT c_balance FROM customer WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3", w, d, c)
		s.row([]any{&order, &expected}, "SELECT o_id, o_ol_cnt FROM orders WHERE o_w_id = $1 AND o_d_id = $2 AND o_c_id = $3 ORDER BY o_id DESC LIMIT 1", w, d, c)
		s.row([]any{&lines}, "SELECT count(ol_amount) FROM order_line WHERE ol_w_id = $1 AND ol_d_id = $2 AND ol_o_id = $3", w, d, order)
		if s.err == nil {
			s.err = witness(s.ctx, s.q, lines != expected, c)
		}
	})
}

func (t terminal) delivery() Txn {
	w, carrier := t.warehouse, t.upTo(10)
	return scripted(func(s *script) {
		for d := 1; d <= districts; d++ {
			var order, c, total int64
			s.row([]any{&order}, t.locking("SELECT no_o_id FROM new_order WHERE no_w_id = $1 AND no_d_id = $2 ORDER BY no_o_id LIMIT 1"), w, d)
			if s.foundNothing() {
				continue
			}
			s.exec("DELETE FROM new_order WHERE no_w_id = $1 AND no_d_id = $2 AND no_o_id = $3", w, d, order)
			s.row([]any{&c}, "SELECT o_c_id FROM orders WHERE o_w_id = $1 AND o_d_id = $2 AND o_id = $3", w, d, order)
			s.exec("UPDATE orders SET o_carrier_id = $4 WHERE o_w_id = $1 AND o_d_id = $2 AND o_id = $3", w, d, order, carrier)
			s.exec("UPDATE order_line SET ol_delivery_d = now() WHERE ol_w_id = $1 AND ol_d_id = $2 AND ol_o_id = $3", w, d, order)
			s.row([]any{&total}, "SELECT sum(ol_amount)::bigint FROM order_line WHERE ol_w_id = $1 AND ol_d_id = $2 AND ol_o_id = $3", w, d, order)
			s.exec(`UPDATE customer SET c_balance = c_balance + $4, c_delivery_cnt = c_delivery_cnt + 1
				WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3`, w, d, c, total)
		}
	})
}

func (t terminal) stockLevel() Txn {
	w, d, threshold := t.warehouse, t.district, 9+t.upTo(11)
	return scripted(func(s *script) {
		var next, low int
		s.row([]any{&next}, "SELECT d_next_o_id FROM district WHERE d_w_id = $1 AND d_id = $2", w, d)
		s.row([]any{&low}, `SELECT count(DISTINCT s_i_id) FROM order_line JOIN stock ON s_i_id = ol_i_id
			WHERE ol_w_id = $1 AND ol_d_id = $2 AND ol_o_id >= $3 AND ol_o_id < $4 AND s_w_id = $1 AND s_quantity < $5`, w, d, next-20, next, threshold)
	})
}
