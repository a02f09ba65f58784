package differential

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/differential/script"
)

// ending draws the last step of a connection.
func (d *dialogue) ending() step {
	if d.upload {
		return d.writeAndClose(d.leaver)
	}
	if d.mayAbandon && !oneIn(d.Rand, 4) {
		return d.abandon(d.leaver)
	}
	endings := []func(side) step{
		d.writeAndClose, d.writeAndClose, d.writeAndClose, d.writeAndClose,
		d.halfClose, d.halfClose, d.abort, d.closeUnread, d.writeToClosed, d.closeAfterTimeout,
	}
	if d.mayFlood {
		endings = append(endings, d.blockedWrite)
	}
	return pick(d.Rand, endings...)(pick(d.Rand, d.leaver, d.leaver, d.leaver.other()))
}

// writeAndClose is the graceful end, in the many ways that programs have for it.
func (d *dialogue) writeAndClose(a side) (s step) {
	b, n := a.other(), max(d.size(mostBytes), d.size(mostBytes))
	if d.mayAwaitExit && a == d.leaver && oneIn(d.Rand, 4) {
		// The bytes must stay readable after the transport has noticed the exit.
		n = d.size(tcpBuffers)
		s.add(b, await(script.Ended(d.processes[a].name)), timed(script.Sleep, pick(d.Rand, ms, 2*time.Second)))
	}
	s.add(b, d.pause()...)
	s.add(b, call(script.ReadAll), call(script.Close))

	parked := oneIn(d.Rand, 2)
	if parked {
		s.add(a, background(call(script.ReadAll)))
	}
	if !oneIn(d.Rand, 8) {
		s.add(a, d.writes(n)...)
	}
	s.add(a, d.pause()...)
	switch d.IntN(8) {
	case 0:
		s.add(a, sized(script.Linger, 30))
	case 1:
		if d.processes[a].ending == script.Shutdown {
			s.add(a, sized(script.Linger, -1))
		}
	case 2:
		if !parked { // or its result would depend on how soon the peer closes
			s.add(a, call(script.CloseWrite))
		}
	case 3: // as crypto/tls sends its last alert
		s.add(a, timed(script.WriteDeadline, time.Minute), sized(script.Write, 24), timed(script.WriteDeadline, now))
	}
	switch {
	case parked && oneIn(d.Rand, 4): // the reader ends the program
		s.add(a, background(call(script.Close)), call(script.Join))
	case parked && oneIn(d.Rand, 2):
		s.add(a, call(script.Close), call(script.Join))
	case !parked && oneIn(d.Rand, 4):
		s.add(a, call(script.Close), sized(script.Read, 1), sized(script.Write, 1), call(script.Close))
	default:
		s.add(a, call(script.Close))
	}
	return s
}

// halfClose ends a request with CloseWrite, and its response with Close.
func (d *dialogue) halfClose(a side) (s step) {
	b := a.other()
	s.add(a, d.writes(d.size(mostBytes))...)
	s.add(a, call(script.CloseWrite))
	if oneIn(d.Rand, 4) {
		s.add(a, sized(script.Write, 1))
	}
	s.add(a, d.pause()...)
	s.add(a, call(script.ReadAll), call(script.Close))
	s.add(b, call(script.ReadAll))
	s.add(b, d.writes(d.size(mostBytes))...)
	s.add(b, d.pause()...)
	s.add(b, call(script.Close))
	return s
}

// abort resets the connection with SetLinger(0).
func (d *dialogue) abort(a side) (s step) {
	b := a.other()
	s.allowed = discarded
	d.order(&s, b)
	s.add(a, d.writes(d.size(tcpBuffers))...)
	s.add(a, sized(script.Linger, 0), call(script.Close))
	s.add(b, call(script.ReadAll), sized(script.Write, 1), call(script.Close))
	return s
}

// closeUnread closes with a byte unread, which resets the connection.
func (d *dialogue) closeUnread(a side) (s step) {
	b := a.other()
	s.add(b, sized(script.Write, 2), call(script.ReadAll), call(script.Close))
	s.add(a, sized(script.Read, 1))
	s.add(a, d.writes(d.size(mostBytes))...)
	s.add(a, call(script.Close))
	return s
}

// writeToClosed goes on writing after the peer has closed.
func (d *dialogue) writeToClosed(a side) (s step) {
	s.add(a, d.writes(d.size(mostBytes))...)
	s.add(a, call(script.Close))
	s.add(a.other(), call(script.ReadAll), call(script.Trickle), call(script.Close))
	return s
}

// closeAfterTimeout closes when a Read has timed out. The deadline was not that of the
// writes, so their bytes must still arrive.
func (d *dialogue) closeAfterTimeout(a side) (s step) {
	d.order(&s, a.other())
	s.add(a, d.writes(d.size(mostBytes))...)
	s.add(a, timed(script.ReadDeadline, pick(d.Rand, longAgo, ms, 50*ms)), sized(script.Read, 1), call(script.Close))
	s.add(a.other(), call(script.ReadAll), call(script.Close))
	return s
}

// blockedWrite writes to a peer that does not read, until a deadline or Close ends it.
func (d *dialogue) blockedWrite(a side) (s step) {
	b, wait := a.other(), pick(d.Rand, 20*ms, 200*ms)
	d.order(&s, b)
	if d.fast && oneIn(d.Rand, 3) {
		s.allowed = gaveUp
		s.add(a, background(call(script.Flood)), timed(script.Sleep, wait), call(script.Close), call(script.Join))
		s.add(b, timed(script.Sleep, 2*wait), call(script.ReadAll), call(script.Close))
		return s
	}
	s.add(a, timed(script.WriteDeadline, wait), call(script.Flood))
	d.order(&s, a)
	switch {
	case !d.fast:
		s.allowed = discarded
		s.add(a, sized(script.Linger, 0))
	case oneIn(d.Rand, 2):
		s.allowed = gaveUp
	default:
		s.add(a, timed(script.WriteDeadline, 0), sized(script.Write, 1000))
	}
	s.add(a, call(script.Close))
	s.add(b, call(script.ReadAll), call(script.Close))
	return s
}

// abandon leaves the connection open when the process ends. The peer is reading,
// writing or both.
func (d *dialogue) abandon(a side) (s step) {
	b, ended := a.other(), await(script.Ended(d.processes[a].name))
	s.allowed = abandoned
	d.order(&s, b)
	if oneIn(d.Rand, 2) {
		s.add(a, d.writes(d.size(tcpBuffers))...)
	}
	s.add(a, d.pause()...)
	switch way := d.IntN(6); {
	case way == 0:
		s.add(b, call(script.ReadAll))
	case way == 1 && d.mayFlood:
		s.add(a, sized(script.Read, d.size(mostBytes)))
		s.add(b, call(script.Flood))
	case way <= 3:
		s.add(b, background(call(script.ReadAll)), ended, call(script.Trickle), call(script.Join))
	default:
		s.add(b, ended, call(script.Trickle))
	}
	s.add(b, call(script.Close))
	return s
}
