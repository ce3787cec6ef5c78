package workload

import (
	"errors"
	"fmt"
)

// The customers and items are a tenth of the standard's, to load quickly. The rows
// that are fought over, warehouses and districts, are as many.
const (
	warehouses        = 2
	districts         = 10
	districtCustomers = 300
	surnames          = 100
	items             = 10_000
	undelivered       = 90
)

// ErrRolledBack ends a transaction that is meant to roll back. It counts as done.
var ErrRolledBack = errors.New("the order names an item that does not exist")

// TPCC is the five transactions of TPC-C in their standard mix, with no think time
// and amounts in cents. Its invariant is the standard's consistency conditions
// 1 to 5, 8 and 12. It is not an audited implementation.
var TPCC = Workload{
	Name:   "tpcc",
	schema: tpccSchema,
	broken: tpccBroken,
	next: func(g *Generator) Txn {
		t := terminal{Generator: g, warehouse: 1 + g.options.Client%warehouses, district: g.upTo(districts)}
		switch n := g.upTo(100); {
		case n <= 45:
			return t.newOrder()
		case n <= 88:
			return t.payment()
		case n <= 92:
			return t.orderStatus()
		case n <= 96:
			return t.delivery()
		}
		return t.stockLevel()
	},
}

var tpccSchema = fmt.Sprintf(`
	CREATE TABLE warehouse (w_id int PRIMARY KEY, w_name text, w_tax int, w_ytd bigint);
	CREATE TABLE district (d_w_id int, d_id int, d_name text, d_tax int, d_ytd bigint, d_next_o_id int, PRIMARY KEY (d_w_id, d_id));
	CREATE TABLE customer (c_w_id int, c_d_id int, c_id int, c_first text, c_last text, c_credit text, c_discount int,
		c_balance bigint, c_ytd_payment bigint, c_payment_cnt int, c_delivery_cnt int, c_data text, PRIMARY KEY (c_w_id, c_d_id, c_id));
	CREATE INDEX ON customer (c_w_id, c_d_id, c_last, c_first);
	CREATE TABLE history (h_c_w_id int, h_c_d_id int, h_c_id int, h_w_id int, h_d_id int, h_date timestamptz, h_amount bigint, h_data text);
	CREATE TABLE item (i_id int PRIMARY KEY, i_name text, i_price int, i_data text);
	CREATE TABLE stock (s_w_id int, s_i_id int, s_quantity int, s_ytd int, s_order_cnt int, s_remote_cnt int, s_dist text, PRIMARY KEY (s_w_id, s_i_id));
	CREATE TABLE orders (o_w_id int, o_d_id int, o_id int, o_c_id int, o_entry_d timestamptz, o_carrier_id int, o_ol_cnt int, PRIMARY KEY (o_w_id, o_d_id, o_id));
	CREATE INDEX ON orders (o_w_id, o_d_id, o_c_id, o_id);
	CREATE TABLE new_order (no_w_id int, no_d_id int, no_o_id int, PRIMARY KEY (no_w_id, no_d_id, no_o_id));
	CREATE TABLE order_line (ol_w_id int, ol_d_id int, ol_o_id int, ol_number int, ol_i_id int, ol_supply_w_id int,
		ol_delivery_d timestamptz, ol_quantity int, ol_amount bigint, ol_dist_info text, PRIMARY KEY (ol_w_id, ol_d_id, ol_o_id, ol_number));

	INSERT INTO warehouse SELECT w, 'warehouse ' || w, 500 + w, %[2]d * %[3]d * 1000 FROM generate_series(1, %[1]d) w;
	INSERT INTO district SELECT w_id, d, 'district ' || d, 100 * d, %[3]d * 1000, %[3]d + 1 FROM warehouse, generate_series(1, %[2]d) d;
	INSERT INTO customer SELECT d_w_id, d_id, c, md5(c::text), 'name' || (1 + c %% %[4]d), CASE WHEN c %% 10 = 0 THEN 'BC' ELSE 'GC' END,
		c * 7 %% 5000, -1000, 1000, 1, 0, repeat(md5(c::text), 10) FROM district, generate_series(1, %[3]d) c ORDER BY 1, 2, 3;
	INSERT INTO history SELECT c_w_id, c_d_id, c_id, c_w_id, c_d_id, now(), 1000, '' FROM customer;
	INSERT INTO item SELECT i, 'item ' || i, 100 + i * 31 %% 9900, md5(i::text) FROM generate_series(1, %[5]d) i;
	INSERT INTO stock SELECT w_id, i_id, 10 + i_id * 13 %% 91, 0, 0, 0, left(i_data, 24) FROM warehouse, item ORDER BY 1, 2;
	INSERT INTO orders SELECT c_w_id, c_d_id, c_id, c_id, now(), CASE WHEN c_id <= %[3]d - %[6]d THEN 1 END, 5 + c_id %% 11 FROM customer;
	INSERT INTO new_order SELECT o_w_id, o_d_id, o_id FROM orders WHERE o_carrier_id IS NULL;
	INSERT INTO order_line SELECT o_w_id, o_d_id, o_id, n, 1 + (o_id * 97 + n * 1009 + o_d_id) %% %[5]d, o_w_id,
		CASE WHEN o_carrier_id IS NOT NULL THEN now() END, 5, CASE WHEN o_carrier_id IS NULL THEN 100 * n ELSE 0 END, ''
		FROM orders, generate_series(1, o_ol_cnt) n;
	ANALYZE warehouse, district, customer, history, item, stock, orders, new_order, order_line`,
	warehouses, districts, districtCustomers, surnames, items, undelivered)

const tpccBroken = `SELECT
	(SELECT count(*) FROM warehouse WHERE w_ytd <> (SELECT sum(d_ytd) FROM district WHERE d_w_id = w_id)
		OR w_ytd <> (SELECT sum(h_amount) FROM history WHERE h_w_id = w_id))
	+ (SELECT count(*) FROM district,
		LATERAL (SELECT max(o_id) AS newest, sum(o_ol_cnt) AS lines FROM orders WHERE (o_w_id, o_d_id) = (d_w_id, d_id)) o,
		LATERAL (SELECT max(no_o_id) AS newest, min(no_o_id) AS oldest, count(*) FROM new_order WHERE (no_w_id, no_d_id) = (d_w_id, d_id)) n
		WHERE d_next_o_id - 1 <> o.newest OR n.newest <> o.newest OR n.newest - n.oldest + 1 <> n.count
		OR lines <> (SELECT count(*) FROM order_line WHERE (ol_w_id, ol_d_id) = (d_w_id, d_id)))
	+ (SELECT count(*) FROM orders LEFT JOIN new_order ON (no_w_id, no_d_id, no_o_id) = (o_w_id, o_d_id, o_id)
		WHERE (o_carrier_id IS NULL) <> (no_o_id IS NOT NULL))
	+ (SELECT count(*) FROM customer LEFT JOIN (
			SELECT o_w_id, o_d_id, o_c_id, sum(ol_amount) AS delivered FROM orders
			JOIN order_line ON (ol_w_id, ol_d_id, ol_o_id) = (o_w_id, o_d_id, o_id) WHERE ol_delivery_d IS NOT NULL GROUP BY 1, 2, 3
		) d ON (o_w_id, o_d_id, o_c_id) = (c_w_id, c_d_id, c_id)
		WHERE c_balance + c_ytd_payment <> coalesce(delivered, 0))`
