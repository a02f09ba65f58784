package cloudburst_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"net/netip"
	"syscall"

	"github.com/cloudburst/cloudburst"
)

// listenWithFallback returns a listener on loopback that also accepts TCP.
func listenWithFallback() net.Listener {
	lc := cloudburst.ListenConfig{Config: cloudburst.Config{Fallback: true}}
	ln, err := lc.Listen(context.Background(), "tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	return ln
}

// LocalAddr, Resolver and Control work as they do in a net.Dialer.
func ExampleDialer_options() {
	ln := listenWithFallback()
	defer ln.Close()

	dialer := &cloudburst.Dialer{
		LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)},
		Resolver:  &net.Resolver{PreferGo: true},
		Control: func(_, _ string, c syscall.RawConn) error {
			return c.Control(func(uintptr) {
				// Set options on the descriptor here, such as SO_MARK or SO_BINDTODEVICE.
			})
		},
	}
	conn, err := dialer.Dial("tcp", ln.Addr().String())
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	fmt.Println(conn.LocalAddr().(*net.TCPAddr).IP)
	// Output: 127.0.0.1
}

// Control sees each socket before it is bound, and its error ends the call.
func ExampleListenConfig_control() {
	lc := cloudburst.ListenConfig{Control: func(network, address string, _ syscall.RawConn) error {
		fmt.Println(network, address)
		return errors.New("no such VRF")
	}}
	_, err := lc.Listen(context.Background(), "tcp", "127.0.0.1:0")
	fmt.Println(err)
	// Output:
	// udp4 127.0.0.1:0
	// listen tcp 127.0.0.1:0: no such VRF
}

// Under systemd, a socket unit with ListenDatagram= and then ListenStream= passes the
// files os.NewFile(3, "udp") and os.NewFile(4, "tcp"). This example opens its own.
func ExampleListenConfig_FileListener() {
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		log.Fatal(err)
	}
	file, err := socket.File()
	if err != nil {
		log.Fatal(err)
	}
	socket.Close()

	ln, err := new(cloudburst.ListenConfig).FileListener(file, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer ln.Close()
	file.Close() // the listener has a copy

	conn, err := cloudburst.Dial("tcp", ln.Addr().String())
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	fmt.Printf("%T\n", conn)
	// Output: *cloudburst.Conn
}

// A feature flag or a signal handler can move new connections to TCP, and back.
func ExampleDialer_SetTCPOnly() {
	ln := listenWithFallback()
	defer ln.Close()

	var dialer cloudburst.Dialer
	for _, on := range []bool{true, false} {
		dialer.SetTCPOnly(on)
		conn, err := dialer.Dial("tcp", ln.Addr().String())
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%T\n", conn)
		conn.Close()
	}
	// Output:
	// *net.TCPConn
	// *cloudburst.Conn
}

// One dialer reaches the servers of 10.0.0.0/8 through both of its network cards, and
// those on loopback from 127.0.0.1.
func ExampleRoute() {
	ln := listenWithFallback()
	defer ln.Close()

	datacenter := netip.MustParsePrefix("10.0.0.0/8")
	dialer := &cloudburst.Dialer{Config: cloudburst.Config{Paths: 8, Routes: []cloudburst.Route{
		{For: datacenter, Local: netip.MustParseAddr("10.1.0.7")},
		{For: datacenter, Local: netip.MustParseAddr("10.2.0.7")},
		{For: netip.MustParsePrefix("127.0.0.0/8"), Local: netip.MustParseAddr("127.0.0.1")},
	}}}
	conn, err := dialer.Dial("tcp", ln.Addr().String())
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	fmt.Println(conn.LocalAddr().(*net.TCPAddr).IP)
	// Output: 127.0.0.1
}
