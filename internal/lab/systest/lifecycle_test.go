//go:build linux

package systest

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
	"github.com/cloudburst/cloudburst/internal/udp"
)

// requireLastWords reads slowly, and leaves the last part until p has exited.
func requireLastWords(t *testing.T, c net.Conn, p *peer) {
	want := lastWords()
	var got bytes.Buffer
	for got.Len() < len(want)*3/4 {
		_, err := io.CopyN(&got, c, 256<<10)
		require.NoError(t, err)
		time.Sleep(5 * time.Millisecond)
	}
	require.NoError(t, p.Wait())
	time.Sleep(50 * time.Millisecond) // for whatever the dead port answers
	_, err := io.Copy(&got, c)
	require.NoError(t, err)
	require.True(t, bytes.Equal(want, got.Bytes()), "got %d of %d bytes", got.Len(), len(want))
}

func TestWriteCloseExitLosesNothing(t *testing.T) {
	t.Parallel()
	for name, impairment := range map[string]relay.Impairment{"clean": {}, "lossy": {Loss: 0.05}} {
		relayTo := func(t *testing.T, address string) string {
			r := rig.Relay(t, relay.Config{Backends: []netip.AddrPort{netip.MustParseAddrPort(address)}})
			r.SetAll(impairment)
			return r.Addr().String()
		}
		t.Run("client "+name, func(t *testing.T) {
			inOwnProcess(t, func() {
				l := rig.Listen(t, cloudburst.Config{})
				p := startPeer(t, "dial-write", relayTo(t, l.Addr().String()))
				requireLastWords(t, rig.Accept(t, l), p)
			})
		})
		t.Run("server "+name, func(t *testing.T) {
			inOwnProcess(t, func() {
				p := startPeer(t, "serve-once")
				requireLastWords(t, rig.Dial(t, new(cloudburst.Dialer), relayTo(t, p.ready)), p)
			})
		})
	}
}

func TestRestartedServerResetsOldConnections(t *testing.T) {
	t.Parallel()
	inOwnProcess(t, func() {
		p := startPeer(t, "echo", "127.0.0.1:0")
		// The relay passes on no ICMP, so only the new server can tell us.
		r := rig.Relay(t, relay.Config{Backends: []netip.AddrPort{netip.MustParseAddrPort(p.ready)}})
		// With uneven paths, the old session and the new one overlap.
		r.SetPath(0, relay.Impairment{Delay: 10 * time.Millisecond})
		r.SetPath(1, relay.Impairment{Delay: 5 * time.Millisecond})
		address := r.Addr().String()
		writer, redialer := new(cloudburst.Dialer), new(cloudburst.Dialer)
		rig.Within(t, 500*time.Millisecond, func() time.Duration {
			used, unused := rig.Dial(t, writer, address), rig.Dial(t, redialer, address)
			require.NoError(t, rig.Call(used, 100))
			require.NoError(t, rig.Call(unused, 100))
			p.kill()
			p = startPeer(t, "echo", p.ready)

			start := time.Now()
			require.ErrorIs(t, rig.Call(used, 100), syscall.ECONNRESET)
			_, err := used.Write([]byte{1})
			require.ErrorIs(t, err, syscall.EPIPE)
			require.NoError(t, rig.Call(rig.Dial(t, redialer, address), 100), "a dial must get past a stale session")
			_, err = unused.Read(make([]byte, 1))
			require.ErrorIs(t, err, syscall.ECONNRESET)
			return time.Since(start)
		})
	})
}

// blockBoth parks a Read and a Write on c, whose peer does not read for long,
// and returns a function that waits for their errors.
func blockBoth(c net.Conn) func() (read, write error) {
	readErr, writeErr := make(chan error, 1), make(chan error, 1)
	go func() {
		_, err := io.Copy(io.Discard, c)
		readErr <- err
	}()
	go func() {
		_, err := c.Write(make([]byte, 16<<20))
		writeErr <- err
	}()
	return func() (error, error) { return <-readErr, <-writeErr }
}

func TestSilentPeerIsNoticedWithinPeerTimeout(t *testing.T) {
	t.Parallel()
	cfg := cloudburst.Config{PeerTimeout: time.Second}
	server := func(t *testing.T) (*peer, net.Conn) {
		p := startPeer(t, "echo", "127.0.0.1:0")
		return p, rig.Dial(t, &cloudburst.Dialer{Config: cfg}, p.ready)
	}
	client := func(t *testing.T) (*peer, net.Conn) {
		l := rig.Listen(t, cfg)
		return startPeer(t, "idle", l.Addr().String(), "1"), rig.Accept(t, l)
	}
	for name, tc := range map[string]struct {
		start       func(*testing.T) (*peer, net.Conn)
		read, write error
	}{
		"vanished server": {server, syscall.ETIMEDOUT, syscall.ETIMEDOUT},
		"vanished client": {client, syscall.ETIMEDOUT, syscall.ETIMEDOUT},
	} {
		t.Run(name, func(t *testing.T) {
			inOwnProcess(t, func() {
				rig.Within(t, cfg.PeerTimeout*6/5, func() time.Duration {
					p, c := tc.start(t)
					p.vanish(t)
					start := time.Now()
					read, write := blockBoth(c)()
					require.ErrorIs(t, read, tc.read)
					require.ErrorIs(t, write, tc.write)
					require.NoError(t, c.Close())
					return time.Since(start)
				})
			})
		})
	}
}

// The peer is on another host, since Linux limits the rate of ICMP errors only there.
func TestKilledPeerIsNoticedByItsClosedPorts(t *testing.T) {
	t.Parallel()
	starts := map[string]func(*testing.T, *fabric.Fabric) (*peer, net.Conn){
		"server": func(t *testing.T, f *fabric.Fabric) (*peer, net.Conn) {
			p := startPeerOn(t, f, fabric.B1, "echo", netip.AddrPortFrom(lanAddr(2).v4, 0).String())
			return p, rig.Dial(t, new(cloudburst.Dialer), p.ready)
		},
		"client": func(t *testing.T, f *fabric.Fabric) (*peer, net.Conn) {
			// With several shards, most errors reach the socket of another.
			runtime.GOMAXPROCS(8)
			l := rig.ListenOn(t, cloudburst.Config{}, "tcp", ":0")
			address := netip.AddrPortFrom(lanAddr(1).v4, rig.AddrPort(l.Addr()).Port()).String()
			for range 16 {
				rig.Dial(t, new(cloudburst.Dialer), address)
				rig.Accept(t, l)
			}
			return startPeerOn(t, f, fabric.B1, "idle", address, "1"), rig.Accept(t, l)
		},
	}
	for name, start := range starts {
		for load, bound := range map[string]time.Duration{"write": 1500 * time.Millisecond, "idle": 5 * time.Second} {
			if name == "client" && !udp.OpenHearsErrors {
				bound += time.Second // the portable listener starts to watch after the host's first ICMP errors
			}
			t.Run(name+" "+load, func(t *testing.T) {
				onLAN(t, func(f *fabric.Fabric) {
					rig.Within(t, bound, func() time.Duration {
						p, c := start(t, f)
						time.Sleep(600 * time.Millisecond)
						p.kill()
						killed := time.Now()
						if load == "write" {
							_, _ = c.Write([]byte{1}) // a keep-alive may have found the port closed already
						}
						_, err := io.Copy(io.Discard, c)
						require.ErrorIs(t, err, syscall.ECONNRESET)
						took := time.Since(killed)
						_, err = c.Write([]byte{1})
						require.ErrorIs(t, err, syscall.EPIPE)
						return took
					})
				})
			})
		}
	}
}

func TestKilledClientHarmsNoOther(t *testing.T) {
	t.Parallel()
	inOwnProcess(t, func() {
		k := rig.Direct(t, cloudburst.Config{})
		p := startPeer(t, "idle", k.Listener.Addr().String(), "1")
		orphan := rig.Accept(t, k.Listener)
		p.kill()
		for range 100 { // each write draws ICMP errors onto the listener's only socket
			if _, err := orphan.Write(make([]byte, 100)); err != nil {
				require.True(t, errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE), err)
			}
			require.NoError(t, rig.Transfer(k.Server, k.Client, 20_000))
		}
		require.Zero(t, k.Listener.Stats().Drops.Send)
	})
}

func TestConnectionsSurviveAnOutageOfFiveSeconds(t *testing.T) {
	t.Parallel()
	inOwnProcess(t, func() {
		idle, busy := rig.Relayed(t, cloudburst.Config{}), rig.Relayed(t, cloudburst.Config{})
		for _, k := range []*rig.Link{idle, busy} {
			k.Relay.SetAll(relay.Impairment{Dead: true})
			time.AfterFunc(5*time.Second, func() { k.Relay.SetAll(relay.Impairment{}) })
		}
		require.NoError(t, rig.Transfer(busy.Client, busy.Server, 1<<20))
		require.NoError(t, rig.Transfer(idle.Server, idle.Client, 1<<20))
	})
}
