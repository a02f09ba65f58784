// Package stream implements the connections of a session: opening and closing, flow control,
// and the messages that they send and receive. "§" refers to docs/protocol.md.
//
// Written bytes are grouped into messages, and a message is sent as erasure-coded symbols.
// Any k symbols rebuild it, so a lost packet is replaced by a new symbol and never sent again.
// The receiver answers with a STOP frame, which holds the whole state of its end of the
// connection. A STOP does the work of TCP's acknowledgment, window, SYN, FIN and RST together.
// It is separate from the ACKs of packets, which serve loss detection and congestion control.
//
// A [Conn] is the application's view of one connection, and a [Source] is a sending policy's
// view of the same. A [Mux] holds the connections of one session, and frames go in and out
// through it. The package knows nothing of paths, packets or congestion, and never decides
// when a symbol is sent.
package stream
