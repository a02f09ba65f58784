// Package congestion decides how fast a session may send.
//
// A [Controller] keeps one congestion window for all the session's paths and connections,
// and paces packets by it. It reads the measurements of package recovery, and changes the
// window once in each round trip. docs/sending.md gives the rules with their sources.
//
// Sizes are bytes of UDP payload, and rates are bytes/s.
package congestion
