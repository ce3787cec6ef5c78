// Package queue makes transactions wait their turn before their snapshots, where
// waiting can still spare them a conflict. It changes speed only: every wait is
// bounded, and nothing here is needed for safety.
//
// A class is some columns of a table by which conflicting statements picked their
// rows. While a class keeps conflicting it is hot, and a transaction holds a [Key]
// for each of its values that it uses.
//
// A shape is the transactions that have one name and first statement. The keys
// come from that statement's values: directly, or through the predictors that the
// shape has learnt from its later statements. A key that turns up late is taken
// if it is free and unchanged. If not, the transaction is as good as lost, and is
// told to start again before it wastes more. A shape that still loses, or starts
// again often, is limited in how many of it run at once.
//
// A holder's goroutine may itself be waiting in the queue, on a second connection.
// So a place is only leased, and a holder that overstays is passed.
package queue
