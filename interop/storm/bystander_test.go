//go:build linux

package storm

import (
	"context"
	"net"
	"slices"
	"time"

	"github.com/stretchr/testify/require"
)

// bystanderPace costs the registrar well under a hundredth of its core.
const bystanderPace = 50 * time.Millisecond

// A bystander is a phone that was connected before the storm, and goes on sending.
// It sends by the clock. If it waited for each answer, it would send least when the
// registrar is slowest, and its median would hide those times.
type bystander struct {
	*phone

	// Both are by CSeq. Each belongs to one goroutine until that has ended.
	sent, answered map[int]time.Time
}

// watch starts a bystander. The result stops it, and returns its median wait.
func (r *registrar) watch() (finish func() time.Duration) {
	r.tb.Helper()
	connecting, cancel := context.WithTimeout(r.tb.Context(), calmLimit)
	defer cancel()
	p, err := r.connect(connecting, maxPhones+1)
	require.NoError(r.tb, err)
	b := bystander{p, map[int]time.Time{}, map[int]time.Time{}}

	sending, stopSending := context.WithCancel(r.tb.Context())
	sendError, readError := make(chan error, 1), make(chan error, 1)
	go func() { sendError <- b.send(sending) }()
	go func() { readError <- b.read() }()
	return func() time.Duration {
		end := time.Now()
		stopSending()
		require.NoError(r.tb, <-sendError)
		_ = b.Close()
		require.ErrorIs(r.tb, <-readError, net.ErrClosed, "the registrar must not hang up on a connected phone")
		return b.medianWait(end)
	}
}

func (b bystander) send(ctx context.Context) error {
	pace := time.Tick(bystanderPace)
	for cseq := 2; ; cseq++ {
		b.sent[cseq] = time.Now()
		if err := b.sendRegister(cseq); err != nil {
			return err
		}
		select {
		case <-pace:
		case <-ctx.Done():
			return nil
		}
	}
}

func (b bystander) read() error {
	for {
		cseq, err := b.readAnswer()
		if err != nil {
			return err
		}
		b.answered[cseq] = time.Now()
	}
}

// medianWait takes a request that has no answer to have waited until the end.
func (b bystander) medianWait(end time.Time) time.Duration {
	var waits []time.Duration
	for cseq, sent := range b.sent {
		answered, ok := b.answered[cseq]
		if !ok {
			answered = end
		}
		waits = append(waits, answered.Sub(sent))
	}
	slices.Sort(waits)
	return waits[len(waits)/2]
}
