package sim

import (
	"net/netip"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/client"
)

// A Client is a client.Client that runs on a Host.
type Client struct {
	*endpoint
	Engine *client.Client

	remote netip.AddrPort
}

// NewClient starts a client. Remote is the server for Dial, and may be zero if
// only DialTo is used. A zero cfg.Seed is drawn from the clock.
func (h *Host) NewClient(cfg engine.Config, remote netip.AddrPort) *Client {
	e := h.newEndpoint(&cfg)
	e.client = client.New(cfg, clientHost{e}, new(client.Memory))
	e.engine, e.unreachable = e.client, e.client.Unreachable
	return &Client{endpoint: e, Engine: e.client, remote: remote}
}

// Dial starts to open a connection to the client's usual server.
func (c *Client) Dial() *Conn { return c.DialTo(c.remote) }

// DialTo starts to open a connection to any server.
func (c *Client) DialTo(remote netip.AddrPort) *Conn {
	c.Wake()
	return c.newConn(c.Engine.Dial(c.host.clock.now, remote))
}

// clientHost implements client.Host.
type clientHost struct{ *endpoint }

func (c clientHost) Send(batches []engine.Batch, block []byte) { c.send(batches, block) }

func (c clientHost) SharesSockets() bool { return !c.host.Connected }

func (c clientHost) OpenSocket(local netip.Addr, port uint16, remote netip.AddrPort) (engine.SocketID, netip.AddrPort, error) {
	port, err := c.host.freePort(port)
	if err != nil {
		return 0, netip.AddrPort{}, err
	}
	if !local.IsValid() {
		local = c.host.Addr
	}
	if !c.host.Connected {
		remote = netip.AddrPort{}
	}
	s := c.host.bind(c.endpoint, netip.AddrPortFrom(local, port), remote)
	return s.id, s.local, nil
}

func (c clientHost) CloseSocket(id engine.SocketID) {
	if s := c.sockets[id]; s != nil {
		c.host.unbind(s)
	}
}

func (clientHost) CheckRoute(netip.Addr, netip.AddrPort) error { return nil }
