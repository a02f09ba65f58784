// Package driver runs engine endpoints on real sockets and the real clock.
//
// A [Driver] owns the goroutines, the timer and the lock of one endpoint, and the
// packets on their way to the kernel. It decides when the endpoint runs, never what it
// sends. A [Listener] or a [Dialer] spreads its connections over several drivers, its
// shards. A [Conn] turns the engine's connection, which never blocks, into calls that
// wait, and holds the rule for Close. Addresses of type net.Addr, the shape of errors
// and Config belong to the root package.
//
// # Locks
//
// A goroutine that holds one of these locks may only take one that is further down:
//
//  1. The lock of a listener's ports and shards (group.mu). No packet waits for it.
//  2. Driver.mu, which guards the engine and every Conn on it. Never hold those of two drivers.
//  3. Driver.io, which keeps packets in order while they are sent.
//  4. Any one of these short-lived locks: Dialer.mu, that of the root package's Dialer, the
//     accept queue, the table of closed listeners, a shard's forwarding queue, the server
//     instance, and package dial's record of fallbacks.
//  5. The locks inside package udp.
//
// The poller's read lock stands before Driver.mu: a receiver holds it from reading a batch
// until the engine has seen that batch. Under Driver.mu it is only tried, never waited for.
//
// # The application's code
//
// Nothing that the application supplies may unwind through a lock or an engine. Only log
// handlers and Control are called under a lock. [GuardLogger] and [GuardControl] run
// them on goroutines of their own and recover from their panics. The latter also bounds the wait.
// The methods of a context are called before the lock is taken or after it is released.
// In between, a call looks only at the context's Done channel.
package driver
