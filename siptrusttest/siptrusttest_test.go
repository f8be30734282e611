package siptrusttest_test

import (
	"crypto/tls"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/siptrusttest"
)

func TestCertificateServesBothRoles(t *testing.T) {
	ca := siptrusttest.NewCA("CA")
	policy := siptrust.Policy{Roots: ca.Pool(), RequireSIPUsage: true}
	own := &tls.Config{Certificates: []tls.Certificate{ca.Issue("URI:sip:a.example")}}
	dialling, err := policy.ClientConfig("a.example", own)
	require.NoError(t, err)
	listening, err := policy.ServerConfig(siptrust.AllowAny(), own)
	require.NoError(t, err)

	client, server := loopback.Handshake(dialling, listening)
	require.NoError(t, client.Err)
	require.NoError(t, server.Err)
}

func TestNamesAreEncodedAsWritten(t *testing.T) {
	ca := siptrusttest.NewCA("CA")
	for _, uri := range []string{"sip:a.example", "SIP:Alice@A.example;x=%41", "sip://a.example", "a.example"} {
		assert.Contains(t, string(ca.Issue("URI:"+uri).Leaf.Raw), "\x86"+string(rune(len(uri)))+uri)
	}
	leaf := ca.Issue("DNS:*.Example.com", "IP:192.0.2.1", "IP Address:2001:db8::1", "CN:first.example", "CN:last.example").Leaf
	assert.Equal(t, []string{"*.Example.com"}, leaf.DNSNames)
	assert.Equal(t, "192.0.2.1", leaf.IPAddresses[0].String())
	assert.Equal(t, "2001:db8::1", leaf.IPAddresses[1].String())
	assert.Equal(t, "last.example", leaf.Subject.CommonName)
	assert.Contains(t, string(leaf.RawSubject), "first.example")
}

func TestCertificateAndCRLAreGoodForADay(t *testing.T) {
	ca := siptrusttest.NewCA("CA")
	state := siptrusttest.State(ca.Issue("DNS:a.example"))
	crls, err := siptrust.ParseCRLs(ca.CRL())
	require.NoError(t, err)
	judgeAfter := func(delay time.Duration) error {
		now := func() time.Time { return time.Now().Add(delay) }
		return siptrust.Policy{Roots: ca.Pool(), Now: now, CRLs: func() *siptrust.CRLSet { return crls }}.VerifyServer("a.example")(state)
	}
	require.NoError(t, judgeAfter(23*time.Hour+30*time.Minute))
	require.ErrorContains(t, judgeAfter(25*time.Hour), "the leaf expired")
}

func TestLaterCRLSupersedes(t *testing.T) {
	ca := siptrusttest.NewCA("CA")
	cert := ca.Issue("DNS:a.example")
	cert.Leaf = nil // as in one that the caller has put together
	judge := func(files ...[]byte) error {
		crls, err := siptrust.ParseCRLs(files...)
		require.NoError(t, err)
		policy := siptrust.Policy{Roots: ca.Pool(), CRLs: func() *siptrust.CRLSet { return crls }}
		_, err = policy.AuthenticateClient(siptrusttest.State(cert))
		return err
	}
	listing := ca.CRL(cert)
	require.ErrorIs(t, judge(listing), siptrust.ErrRevoked)
	require.NoError(t, judge(listing, ca.CRL()))
}

func TestStateOfAnAnonymousClient(t *testing.T) {
	_, err := siptrust.Policy{}.AuthenticateClient(siptrusttest.State(tls.Certificate{}))
	require.ErrorIs(t, err, siptrust.ErrNoCertificate)
	assert.NotErrorIs(t, err, siptrust.ErrHandshakeIncomplete)
}

func TestMisusePanicsWithTheCause(t *testing.T) {
	ca := siptrusttest.NewCA("CA")
	for says, misuse := range map[string]func(){
		"NewCA":                           func() { new(siptrusttest.CA).Pool() },
		`"example.com" needs a type`:      func() { ca.Issue("example.com") },
		`"IP:192.0.2" is no IP address`:   func() { ca.Issue("IP:192.0.2") },
		"has not issued certificate 1 of": func() { ca.CRL(siptrusttest.NewCA("CA").Issue("DNS:a.example")) },
		"has not issued certificate 2 of": func() { ca.CRL(ca.Issue(), tls.Certificate{}) },
		"malformed certificate":           func() { siptrusttest.State(tls.Certificate{Certificate: [][]byte{{0}}}) },
	} {
		t.Run(says, func(t *testing.T) {
			defer func() { assert.Contains(t, recover(), says) }()
			misuse()
		})
	}
}
