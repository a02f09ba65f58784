// Package apitest tests the public API on real sockets, within one process. The tests
// that need several processes or network namespaces are in package systest.
package apitest
