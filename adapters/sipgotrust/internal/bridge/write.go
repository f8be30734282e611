package bridge

import (
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
)

// This file writes requests. A write in sipgo cannot be called off, so a request waits for its turn
// before sipgo has it. Until then it can be dropped.

// Write sends the request. If drop closes before the write has begun, the error is
// [conns.ErrDropped]. It closes a connection whose peer does not take the request within the Timeout.
func (o *Outgoing) Write(drop <-chan struct{}) error {
	if entry, isSecure := o.connection.(requestEntry); isSecure {
		return o.writeSecure(entry.link, drop)
	}
	if o.way.Target.Transport == siptrust.UDP { // which never waits for its peer
		return o.write()
	}
	leave, err := o.bridge.turns.take(o.connection, drop)
	if err != nil {
		return err
	}
	defer leave()

	// sipgo sets no write deadline on the connections that it owns.
	timer := time.AfterFunc(o.bridge.config.Timeout, func() { _ = o.connection.Close() })
	defer timer.Stop()
	return o.write()
}

func (o *Outgoing) writeSecure(l *link, drop <-chan struct{}) error {
	if err := l.conn.TakeTurn(drop); err != nil {
		return err
	}
	if !o.wire.IsAck() {
		l.conn.Expect()
	}
	l.inTurn.Store(o.wire)
	return o.write() // which comes to link.send, and gives up the turn there
}

func (o *Outgoing) write() error {
	if o.Tx == nil {
		return o.connection.WriteMsg(o.wire)
	}
	return o.Tx.Init()
}

// A turnTable lets one request at a time write to each of sipgo's clear connections.
type turnTable struct {
	mu    sync.Mutex // guards turns, and each one's users
	turns map[sip.Connection]*turn
}

type turn struct {
	taken chan struct{} // holds a value while a request is written
	users int           // who write or wait; with none, it leaves the table
}

func (t *turnTable) take(connection sip.Connection, drop <-chan struct{}) (leave func(), err error) {
	turn := t.join(connection)
	select {
	case turn.taken <- struct{}{}:
	case <-drop:
		t.part(connection, turn)
		return nil, conns.ErrDropped
	}
	leave = func() {
		<-turn.taken
		t.part(connection, turn)
	}
	select {
	case <-drop: // both were ready
		leave()
		return nil, conns.ErrDropped
	default:
		return leave, nil
	}
}

func (t *turnTable) join(connection sip.Connection) *turn {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.turns == nil {
		t.turns = map[sip.Connection]*turn{}
	}
	if t.turns[connection] == nil {
		t.turns[connection] = &turn{taken: make(chan struct{}, 1)}
	}
	t.turns[connection].users++
	return t.turns[connection]
}

func (t *turnTable) part(connection sip.Connection, turn *turn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	turn.users--
	if turn.users == 0 {
		delete(t.turns, connection)
	}
}
