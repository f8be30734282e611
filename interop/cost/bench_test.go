package cost

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipdns"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// sides are the names that benchstat sets beside each other. "peer" is plain sipgo.
var sides = []string{"peer", "siptrust"}

func parse(text string) (uri sip.Uri) {
	testpki.Must(0, sip.ParseUri(text, &uri))
	return uri
}

func do(client *sipgo.Client, req *sip.Request) (*sip.Response, error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	return client.Do(ctx, req)
}

func register(client *sipgo.Client, l load) error {
	var (
		callers sync.WaitGroup
		sent    atomic.Int64
	)
	uri, errs := parse(l.URI), make([]error, l.Callers)
	for i := range errs {
		callers.Go(func() {
			for errs[i] == nil && sent.Add(1) <= int64(l.Requests) {
				_, errs[i] = do(client, sip.NewRequest(sip.REGISTER, uri))
			}
		})
	}
	callers.Wait()
	return errors.Join(errs...)
}

// measure reports this process's CPU time for each request, beside the time that has passed.
func measure(b *testing.B, send func(requests int) error) {
	used := func() int64 {
		var usage syscall.Rusage
		require.NoError(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return usage.Utime.Nano() + usage.Stime.Nano()
	}
	require.NoError(b, send(1)) // which connects
	before := used()
	b.ResetTimer()
	require.NoError(b, send(b.N))
	b.ReportMetric(float64(used()-before)/float64(b.N), "cpu-ns/op")
}

func newClient(b *testing.B, side string) (*sipgo.Client, site) {
	var at site
	require.NoError(b, startPeer(b, "server").Decode(&at))
	if side == "peer" {
		ua := testpki.Must(sipgo.NewUA(
			sipgo.WithUserAgenTLSConfig(&tls.Config{InsecureSkipVerify: true}),
			sipgo.WithUserAgentDNSResolver(testdns.Resolver(at.DNS)),
			sipgo.WithUserAgentTransportLayerOptions(sip.WithTransportLayerDNSLookupSRV(true))))
		b.Cleanup(func() { _ = ua.Close() })
		return testpki.Must(sipgo.NewClient(ua)), at
	}
	roots := x509.NewCertPool()
	require.True(b, roots.AppendCertsFromPEM(at.RootPEM))
	resolver := testpki.Must(sipdns.New(sipdns.Config{Servers: []string{at.DNS}}))
	agent := testpki.Must(sipgotrust.New(sipgotrust.Config{Policy: siptrust.Policy{Roots: roots}, Locator: siptrust.Locator{Resolver: resolver}}))
	b.Cleanup(func() { _ = agent.Close() })
	return testpki.Must(agent.NewClient()), at
}

func BenchmarkClient(b *testing.B) {
	for _, target := range []string{"address", "srv"} {
		for _, callers := range []int{1, 16} {
			for _, side := range sides {
				b.Run(fmt.Sprintf("%s/callers=%d/by=%s", target, callers, side), func(b *testing.B) {
					client, at := newClient(b, side)
					uri := "sips:" + map[string]string{"address": at.Address, "srv": "b.test"}[target] + ";transport=tcp"
					measure(b, func(requests int) error { return register(client, load{uri, requests, callers}) })
				})
			}
		}
	}
}

func serve(b *testing.B, side string) net.Addr {
	own, listener := testpki.NewRoot("CA").Leaf("URI:sip:b.test").Config(), testpki.Must(net.Listen("tcp", "127.0.0.1:0"))
	var ua *sipgo.UserAgent
	if side == "peer" {
		ua, listener = testpki.Must(sipgo.NewUA()), tls.NewListener(listener, own)
		b.Cleanup(func() { _, _ = listener.Close(), ua.Close() })
	} else {
		agent := testpki.Must(sipgotrust.New(sipgotrust.Config{Policy: siptrust.Policy{AllowAnonymousClients: true}, TLS: own}))
		ua, listener = agent.UA(), agent.Listener(listener)
		b.Cleanup(func() { _ = agent.Close() })
	}
	server := testpki.Must(sipgo.NewServer(ua))
	answerAll(server)
	go func() { _ = server.ServeTLS(listener) }()
	return listener.Addr()
}

func BenchmarkServer(b *testing.B) {
	for _, callers := range []int{1, 16} {
		for _, side := range sides {
			b.Run(fmt.Sprintf("callers=%d/by=%s", callers, side), func(b *testing.B) {
				uri, client := fmt.Sprintf("sips:%v;transport=tcp", serve(b, side)), startPeer(b, "client")
				measure(b, func(requests int) error {
					failure := ""
					err := errors.Join(client.Encode(load{uri, requests, callers}), client.Decode(&failure))
					require.Empty(b, failure)
					return err
				})
			})
		}
	}
}

func heapInUse() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // which empties the pools
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// BenchmarkEndedCall reports what a caller holds for each call, three seconds after its end. sipgo
// keeps an INVITE's transaction for 32 seconds. So run each side in a process of its own, with a
// fixed number of calls that takes less than that.
func BenchmarkEndedCall(b *testing.B) {
	for _, side := range sides {
		b.Run("by="+side, func(b *testing.B) {
			client, at := newClient(b, side)
			uri := parse("sips:bob@" + at.Address + ";transport=tls") // sipgo's Invite takes tcp for clear TCP
			dialogs := sipgo.DialogUA{Client: client, ContactHDR: sip.ContactHeader{Address: parse("sips:alice@a.test:5061")}}
			before := heapInUse()
			for range b.N {
				call := testpki.Must(dialogs.Invite(b.Context(), uri, nil))
				require.NoError(b, call.WaitAnswer(b.Context(), sipgo.AnswerOptions{}))
				require.NoError(b, call.Ack(b.Context()))
				require.NoError(b, call.Bye(b.Context()))
			}
			b.StopTimer()
			time.Sleep(3 * time.Second)
			b.ReportMetric((heapInUse()-before)/float64(b.N), "held-B/op")
		})
	}
}
