// Package differential compares CloudBurst with the kernel's TCP. It generates small
// programs for a client and a server process, runs each program over both transports
// in network namespaces, and reports where the results of the calls differ.
//
// A program orders its calls by data and by events, never by sleeping, so that its
// results over TCP do not depend on how the processes are scheduled.
//
// The tests need Linux and root. Without flags they run a quick sample:
//
//	go test ./internal/lab/differential
//	go test ./internal/lab/differential -timeout 1h -programs 3000
//	go test ./internal/lab/differential -v -seed 17 -programs 1 -shrink
//	go test ./internal/lab/differential -release 744a66e
package differential
