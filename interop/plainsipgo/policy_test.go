package plainsipgo_test

import (
	"errors"
	"testing"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/siptrusttest"
)

func TestCarrierHook(t *testing.T) {
	ca := siptrusttest.NewCA("Test CA")
	good, revoked := ca.Issue("URI:sip:carrier.example"), ca.Issue("URI:sip:carrier.example")
	crls, err := siptrust.ParseCRLs(ca.CRL(revoked))
	if err != nil {
		t.Fatal(err)
	}
	policy := siptrust.Policy{Roots: ca.Pool(), CRLs: func() *siptrust.CRLSet { return crls }}
	hook := policy.VerifyServer("sips:carrier.example") // or your config's VerifyConnection

	check := func(got, want error) {
		t.Helper()
		if !errors.Is(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	check(hook(siptrusttest.State(good)), nil)
	check(hook(siptrusttest.State(revoked)), siptrust.ErrRevoked)
	check(hook(siptrusttest.State(ca.Issue("DNS:other.example"))), siptrust.ErrDomainMismatch)
	check(hook(siptrusttest.State(siptrusttest.NewCA("Other CA").Issue("DNS:carrier.example"))), siptrust.ErrUntrustedChain)
}
