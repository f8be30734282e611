package bridge

import (
	"io"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// newMailbox returns one that ends with [io.ErrNoProgress] if it is left unread.
func newMailbox(closed <-chan struct{}) (m *Mailbox) {
	req := message[*sip.Request]("INVITE sip:b.test SIP/2.0|Via: SIP/2.0/TLS a.test;branch=z9hG4bK1|CSeq: 1 INVITE")
	m = NewMailbox(req, closed, func() { m.End(io.ErrNoProgress) })
	return m
}

func post(m *Mailbox, statuses ...int) {
	for _, status := range statuses {
		m.Put(sip.NewResponse(status, ""))
		m.Flush()
	}
}

func postEnd(m *Mailbox) {
	m.PutEnd(io.EOF)
	m.Flush()
}

// read does as sipgo's helpers do.
func read(m *Mailbox) (statuses []int) {
	for {
		select {
		case res := <-m.Responses():
			statuses = append(statuses, res.StatusCode)
		case <-m.Done():
			return statuses
		}
	}
}

func TestMailboxGivesEachResponseInOrderBeforeItsEnd(t *testing.T) {
	for name, lateBy := range map[string]time.Duration{"a caller who waits": 0, "one who comes late": sip.Timer_B - 1} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m, got := newMailbox(nil), make(chan []int)
				go func() {
					time.Sleep(lateBy)
					got <- read(m)
				}()
				synctest.Wait()

				start := time.Now()
				post(m, 100, 180, 183, 200)
				postEnd(m)
				assert.Zero(t, time.Since(start), "the sender never waits")
				assert.Equal(t, []int{100, 180, 183, 200}, <-got)
				assert.Equal(t, io.EOF, m.Err())
			})
		})
	}
}

func TestMailboxDropsAFloodOfRingingButNotTheAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMailbox(nil)
		post(m, slices.Repeat([]int{180}, 1000)...)
		post(m, 200)
		postEnd(m)
		got := read(m)
		require.Less(t, len(got), 100)
		assert.Equal(t, 200, got[len(got)-1])
	})
}

func TestMailboxThatNobodyReads(t *testing.T) {
	for name, closeAfter := range map[string]time.Duration{"waits for Timer B": time.Hour, "or for Close": time.Second} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				start, closed := time.Now(), make(chan struct{})
				time.AfterFunc(closeAfter, func() { close(closed) })
				m := newMailbox(closed)
				post(m, 100, 200)
				postEnd(m)
				<-m.Done()
				assert.Equal(t, min(closeAfter, sip.Timer_B), time.Since(start))
				assert.Equal(t, io.ErrNoProgress, m.Err())
			})
		})
	}
}

func TestMailboxEndsOnceWhateverIsUnread(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMailbox(nil)
		var told []any
		hook := func(key string, err error) { told = append(told, key, err) }
		require.True(t, m.OnTerminate(hook))
		post(m, 180)
		require.NoError(t, m.Err())

		m.End(assert.AnError)
		synctest.Wait()
		post(m, 200)
		postEnd(m)
		assert.Empty(t, read(m))
		assert.Equal(t, []any{"z9hG4bK1__INVITE", assert.AnError}, told)
		assert.False(t, m.OnTerminate(hook))
		assert.False(t, m.OnRetransmission(func(*sip.Response) {}))
	})
}

func TestMailboxHooksMayUseTheMailbox(t *testing.T) {
	m, repeated := newMailbox(nil), sip.NewResponse(200, "")
	var errInHook error
	m.OnTerminate(func(string, error) { errInHook = m.Err() })
	require.True(t, m.OnRetransmission(func(res *sip.Response) {
		assert.Same(t, repeated, res)
		m.End(io.EOF)
	}))
	m.Repeat(repeated)
	assert.Equal(t, io.EOF, errInHook)
}
