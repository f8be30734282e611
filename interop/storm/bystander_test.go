//go:build linux

package storm

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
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
//
// It has a process of its own. Among the crowd, it would measure how long its own goroutines queue.
func (r *registrar) watch() (finish func() time.Duration) {
	r.tb.Helper()
	p := startProcess(r.tb, "bystander")
	require.NoError(r.tb, p.in.Encode(r.greeting))
	require.NoError(r.tb, p.out.Decode(new(signal)))
	return func() (wait time.Duration) {
		require.NoError(r.tb, p.in.Encode(signal{}))
		require.NoError(r.tb, p.out.Decode(&wait))
		p.stop()
		return wait
	}
}

// A signal says that the bystander has registered, or that it is to stop.
type signal struct{}

func runBystander() {
	in, out := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	var r registrar
	check(in.Decode(&r.greeting))
	r.trust = r.clientConfig()
	connecting, cancel := context.WithTimeout(context.Background(), calmLimit)
	defer cancel()
	b := bystander{testpki.Must(r.connect(connecting, maxPhones+1)), map[int]time.Time{}, map[int]time.Time{}}

	sending, stopSending := context.WithCancel(context.Background())
	sendError, readError := make(chan error, 1), make(chan error, 1)
	go func() { sendError <- b.send(sending) }()
	go func() { readError <- b.read() }()
	check(out.Encode(signal{}))
	check(in.Decode(new(signal)))

	end := time.Now()
	stopSending()
	check(<-sendError)
	select {
	case err := <-readError:
		check(fmt.Errorf("the registrar has hung up on a connected phone: %w", err))
	default:
	}
	_ = b.Close()
	// The read ends with our own close, or with the registrar's answer to it.
	if err := <-readError; !errors.Is(err, net.ErrClosed) && !errors.Is(err, io.EOF) && !errors.Is(err, syscall.ECONNRESET) {
		check(err)
	}
	check(out.Encode(b.medianWait(end)))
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
