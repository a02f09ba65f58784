// Package credit shares a receiver's link among many senders, to prevent incast (§8 of
// docs/protocol.md).
//
// A [Scheduler] belongs to a receiving endpoint. It sets no limit while its senders are few.
// When they are many, each may send a few unscheduled bytes, and must ask for the rest. The
// scheduler grants that to the shortest backlog first, as fast as bytes arrive. This is the
// scheme of Homa (Montazeri et al., SIGCOMM 2018). A [Balance] is the credit of one sender.
//
// Sizes are bytes of UDP payload.
package credit
