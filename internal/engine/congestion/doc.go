// Package congestion decides how much may be sent.
//
// A [Controller] belongs to one session's sender: its window, its pace, and the
// credit that the receiver gave it. An [GrantScheduler] belongs to one receiving
// endpoint, and gives those credits.
//
// It is arithmetic on events. It knows no packet format, connection or address,
// and reads no clock. Sizes are bytes of UDP payload, and rates are bytes/s.
package congestion
