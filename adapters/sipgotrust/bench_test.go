package sipgotrust_test

import (
	"crypto/tls"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/accesstoken"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A pair is a client and a server on one TLS connection.
func pair(b *testing.B, byAgent bool, handler sipgo.RequestHandler) (client *sipgo.Client, address string) {
	l, own := newLine(b), certFor("127.0.0.1")
	var server *sipgo.Server
	var listener net.Listener
	if byAgent {
		agents := of(testpki.Must(sipgotrust.New(sipgotrust.Config{Policy: trusting, TLS: own.Config()})), testpki.Must(sipgotrust.New(sipgotrust.Config{Policy: trusting})))
		b.Cleanup(func() { _, _ = agents[0].Close(), agents[1].Close() })
		server, listener, client = testpki.Must(sipgo.NewServer(agents[0].UA())), agents[0].Listener(l), testpki.Must(agents[1].NewClient())
	} else {
		uas := of(testpki.Must(sipgo.NewUA()), testpki.Must(sipgo.NewUA(sipgo.WithUserAgenTLSConfig(&tls.Config{InsecureSkipVerify: true}))))
		b.Cleanup(func() { _, _ = uas[0].Close(), uas[1].Close() })
		server, listener, client = testpki.Must(sipgo.NewServer(uas[0])), tls.NewListener(l, own.Config()), testpki.Must(sipgo.NewClient(uas[1]))
	}
	server.OnRegister(handler)
	go func() { _ = server.ServeTLS(listener) }()
	return client, l.Addr().String()
}

// register sends REGISTERs from some callers at once.
func register(b *testing.B, byAgent bool, callers int, handler sipgo.RequestHandler, headers ...sip.Header) {
	client, address := pair(b, byAgent, handler)
	uri := uriOf("sips:" + address + ";transport=tls")
	send := func() {
		req := sip.NewRequest(sip.REGISTER, uri)
		for _, header := range headers {
			req.AppendHeader(header)
		}
		if res, err := client.Do(b.Context(), req); err != nil || res.StatusCode != 200 {
			b.Error(res, err)
		}
	}
	send()
	b.ResetTimer()
	var wg sync.WaitGroup
	var sent atomic.Int64
	for range callers {
		wg.Go(func() {
			for sent.Add(1) <= int64(b.N) {
				send()
			}
		})
	}
	wg.Wait()
}

// BenchmarkRequest sets plain sipgo at both ends, as the peer, beside an Agent at both.
func BenchmarkRequest(b *testing.B) {
	for _, callers := range of(1, 16) {
		b.Run(fmt.Sprint(callers, "/by=peer"), func(b *testing.B) { register(b, false, callers, answering(200)) })
		b.Run(fmt.Sprint(callers, "/by=siptrust"), func(b *testing.B) { register(b, true, callers, answering(200)) })
	}
}

// BenchmarkToken sets a REGISTER with no token, as the peer, beside one with a repeated token.
func BenchmarkToken(b *testing.B) {
	authz := testauth.New()
	defer authz.Close()
	guard := testpki.Must(siptrust.NewGuard(siptrust.GuardConfig{Realm: "r", AuthzServer: authz.URL, Scopes: of("register"),
		Validator: testpki.Must(accesstoken.NewJWTValidator(accesstoken.JWTConfig{Issuer: authz.URL, Audience: testauth.Audience,
			JWKSURL: authz.URL + "/jwks", HTTPClient: authz.Client(), DecryptionKeys: of(accesstoken.DecryptionKey{Key: authz.DecryptionKey})}))}))
	ok := answering(200)
	guarded := sipgotrust.Protect(guard, func(req *sip.Request, tx sip.ServerTransaction, _ siptrust.Grant) { ok(req, tx) })
	token := sip.NewHeader("Authorization", "Bearer "+authz.JWT(authz.Claims("register")))
	for _, callers := range of(1, 16) {
		b.Run(fmt.Sprint(callers, "/by=peer"), func(b *testing.B) { register(b, true, callers, ok) })
		b.Run(fmt.Sprint(callers, "/by=siptrust"), func(b *testing.B) { register(b, true, callers, guarded, token) })
	}
}
