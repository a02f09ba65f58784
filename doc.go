// Package cloudburst is a replacement for TCP that keeps tail latency low under
// packet loss, congestion and dead links.
//
// It cuts writes into messages, codes each with a rateless erasure code, sprays
// the packets over many network paths by UDP, and decodes from whichever arrive
// first. [Dial] and [Listen] take the place of their namesakes in package net:
//
//	ln, err := cloudburst.Listen("tcp", ":8080")
//	conn, err := cloudburst.Dial("tcp", "server:8080")
//
// A [Conn] is a reliable, ordered, full-duplex byte stream, with the deadlines,
// half-close and errors of a [net.TCPConn]. Both ends must use this package,
// unless [Config.Fallback] is set. It does not encrypt: use crypto/tls on top.
//
// # Differences from TCP
//
// The protocol runs in the process, not in the kernel, so nothing is delivered once
// the process has exited. Close every connection first: [Conn.Close] says when that
// is enough. [Conn.WaitDelivered], [Listener.Shutdown] and [Dialer.Shutdown] wait for
// the rest.
//
// # Origin
//
// The original design is that of Zeng, Chen, Yi and Chen, "Optimizing Tail Latency
// in Commodity Datacenters using Forward Error Correction".
package cloudburst
