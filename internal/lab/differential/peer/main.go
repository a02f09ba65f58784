// Command peer is one process of a differential test; package script describes its
// input and output. It is also built against releases, so it uses only their API.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/differential/script"
)

const (
	// heartbeat is how often the process checks that it is still being scheduled.
	heartbeat = 50 * time.Millisecond
	// bindWait is how long a server waits for its predecessor to free the port.
	bindWait = 2 * time.Second
)

// keepAlive has TCP soon notice a peer whose reset was lost. It changes no result.
var keepAlive = net.KeepAliveConfig{Enable: true, Idle: time.Second, Interval: time.Second, Count: 60}

type peer struct {
	script.Process
	dialer   cloudburst.Dialer
	listener net.Listener
	accepts  sync.WaitGroup // counts the scripts that have yet to accept

	events   mailbox[string]   // values, by the event's name
	accepted mailbox[net.Conn] // by the client's address

	mu  sync.Mutex
	out *json.Encoder
}

func main() {
	log.SetFlags(0)
	p := &peer{out: json.NewEncoder(os.Stdout)}
	in := json.NewDecoder(os.Stdin)
	if err := in.Decode(&p.Process); err != nil {
		log.Fatal(err)
	}
	go p.receiveEvents(in)
	go p.reportStalls()

	var work sync.WaitGroup
	if p.Server {
		p.listen()
	}
	if p.CloseListener {
		work.Go(p.closeListener)
	}
	for number, ops := range p.Scripts {
		work.Go(func() { (&conn{peer: p, number: number}).run(ops) })
	}
	work.Wait()
	if err := p.end(); err != nil {
		log.Fatal(err)
	}
}

func (p *peer) end() error {
	switch {
	case p.Ending == script.Kill:
		self, err := os.FindProcess(os.Getpid())
		if err != nil {
			return err
		}
		return self.Kill()
	case p.Ending == script.Exit || p.TCP:
		return nil
	case p.Server:
		return p.listener.(*cloudburst.Listener).Shutdown(context.Background())
	}
	return p.dialer.Shutdown(context.Background())
}

func (p *peer) listen() {
	ctx, listen := context.Background(), new(cloudburst.ListenConfig).Listen
	if p.TCP {
		listen = (&net.ListenConfig{KeepAliveConfig: keepAlive}).Listen
	}
	l, err := listen(ctx, "tcp", p.Address)
	for start := time.Now(); errors.Is(err, syscall.EADDRINUSE) && time.Since(start) < bindWait; {
		time.Sleep(20 * time.Millisecond)
		l, err = listen(ctx, "tcp", p.Address)
	}
	if err != nil {
		log.Fatal(err)
	}
	p.listener = l
	p.accepts.Add(len(p.Scripts))
	p.signal(script.Listening(p.Name), "")
	go func() {
		for {
			c, err := l.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil {
				log.Fatal(err)
			}
			p.accepted.slot(c.RemoteAddr().String()) <- c
		}
	}()
}

func (p *peer) closeListener() {
	p.accepts.Wait()
	if err := p.listener.Close(); err != nil {
		log.Fatal(err)
	}
	p.signal(script.ListenerClosed(p.Name), "")
}

func (p *peer) dial() (net.Conn, error) {
	if p.TCP {
		return (&net.Dialer{KeepAliveConfig: keepAlive}).Dial("tcp", p.Address)
	}
	return p.dialer.Dial("tcp", p.Address)
}

func (p *peer) receiveEvents(in *json.Decoder) {
	for {
		var e script.Event
		if err := in.Decode(&e); err != nil {
			log.Fatal("the test has gone: ", err)
		}
		p.events.slot(e.Name) <- e.Value
	}
}

func (p *peer) signal(name, value string) {
	p.report(script.Report{Event: &script.Event{Name: name, Value: value}})
}

// await returns the value of an event, and leaves it there for other scripts.
func (p *peer) await(name string) string {
	slot := p.events.slot(name)
	value := <-slot
	slot <- value
	return value
}

func (p *peer) reportStalls() {
	for last := time.Now(); ; {
		time.Sleep(heartbeat)
		now := time.Now()
		if stall := now.Sub(last) - heartbeat; stall > heartbeat {
			p.report(script.Report{Stall: stall})
		}
		last = now
	}
}

// waitedForCPU returns for how long the threads have been ready but not running, in all.
// That bounds what a loaded machine has added to any call. The heartbeat does not, since
// it runs on one thread while another may be waiting.
func waitedForCPU() (total time.Duration) {
	files, _ := filepath.Glob("/proc/self/task/*/schedstat") // the pattern is valid
	for _, file := range files {
		var ran, waited time.Duration
		if text, err := os.ReadFile(file); err == nil {
			_, _ = fmt.Sscan(string(text), &ran, &waited) // a failure leaves zero
		}
		total += waited
	}
	return total
}

func (p *peer) report(r script.Report) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.out.Encode(r); err != nil {
		log.Fatal(err)
	}
}

// A mailbox has room for one value under each key.
type mailbox[T any] struct{ slots sync.Map }

func (m *mailbox[T]) slot(key string) chan T {
	slot, _ := m.slots.LoadOrStore(key, make(chan T, 1))
	return slot.(chan T)
}
