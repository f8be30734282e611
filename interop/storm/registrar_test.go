//go:build linux

package storm

import (
	"crypto"
	"crypto/tls"
	"encoding/json"
	"io"
	"log"
	"log/slog"
	"net"
	"os"
	"runtime"
	"sync/atomic"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// The registrar is a copy of this test binary, so that the phones share neither its
// scheduler nor its heap. It reads and writes JSON on its standard streams: a setup
// and a greeting first, and then a number for each question.

const domain = "registrar.test"

type setup struct {
	Stack      stack
	ReadBuffer uint16 // for sip.TransportBufferReadSize; 0 leaves it alone
}

// A stack is what the registrar runs on. Its values are benchstat's columns.
type stack string

const (
	plainSipgo stack = "peer"
	agent      stack = "siptrust"
)

var stacks = []stack{plainSipgo, agent}

type greeting struct {
	Address string
	Root    []byte // in DER
}

type question string

const (
	signaturesMade question = "signatures"
	bytesInUse     question = "memory"
)

// runRegistrar serves until its standard input closes, so it cannot outlive the benchmark.
func runRegistrar() {
	in, out := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	var s setup
	check(in.Decode(&s))
	if s.ReadBuffer != 0 {
		sip.TransportBufferReadSize = s.ReadBuffer
	}
	// Both stacks log each phone that gives up, which is not the work to measure.
	slog.SetDefault(slog.New(slog.DiscardHandler))
	log.SetOutput(os.Stderr) // which SetDefault has silenced too

	root := testpki.SelfSigned(testpki.Spec{Names: []string{"CN:Root"}, CA: true, Key: testpki.RSAKey()})
	key := &countingKey{Signer: testpki.RSAKey()}
	leaf := root.Issue(testpki.Spec{Names: []string{"DNS:" + domain}, Key: key})
	listener := testpki.Must(net.Listen("tcp", "127.0.0.1:0"))
	go serve(s.Stack, listener, leaf.Config())
	check(out.Encode(greeting{listener.Addr().String(), root.Raw}))

	for q := question(""); in.Decode(&q) == nil; {
		switch q {
		case signaturesMade:
			check(out.Encode(key.signatures.Load()))
		case bytesInUse:
			check(out.Encode(memoryInUse()))
		}
	}
}

// serve answers each REGISTER with 200.
func serve(by stack, inner net.Listener, own *tls.Config) {
	var ua *sipgo.UserAgent
	var listener net.Listener
	switch by {
	case plainSipgo:
		ua = testpki.Must(sipgo.NewUA())
		listener = tls.NewListener(inner, own)
	case agent:
		a := testpki.Must(sipgotrust.New(sipgotrust.Config{Policy: siptrust.Policy{AllowAnonymousClients: true}, TLS: own}))
		ua = a.UA()
		listener = a.Listener(inner)
	}
	server := testpki.Must(sipgo.NewServer(ua))
	server.OnRegister(func(req *sip.Request, tx sip.ServerTransaction) {
		_ = tx.Respond(sip.NewResponseFromRequest(req, sip.StatusOK, "OK", nil)) // the phone may have gone
	})
	log.Fatal("the registrar stopped serving: ", server.ServeTLS(listener))
}

type countingKey struct {
	crypto.Signer
	signatures atomic.Int64
}

func (k *countingKey) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	k.signatures.Add(1)
	return k.Signer.Sign(random, digest, opts)
}

// memoryInUse returns the bytes of the live heap and of the goroutines' stacks.
func memoryInUse() uint64 {
	// A collection only halves a stack that a handshake has grown.
	for range 5 {
		runtime.GC()
	}
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return stats.HeapAlloc + stats.StackInuse
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
