package main

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/fault"
)

// report prints what there is to say of a chain, and returns the exit status.
// ownRefused is what a server had against our certificate.
func report(out io.Writer, opts options, chain []*x509.Certificate, ownRefused error) int {
	listNames(out, opts.policy, chain[0])
	state, untrusted := "NOT verified (no issuer, dates or usage were checked); give -ca to verify it", error(nil)
	if opts.verifies() {
		state = "not accepted"
		var path []*x509.Certificate
		if path, untrusted = verifyChain(opts, chain); untrusted == nil {
			state, chain = "verified", path
		}
	}
	listChain(out, "cert", chain)
	listChain(out, "ours", opts.ownChain)
	fmt.Fprintln(out, "chain:   ", state)

	id, mismatch := match(opts, chain[0])
	status := exitOK
	for _, err := range []error{cmp.Or(untrusted, mismatch), ownRefused, checkExpiry(opts, slices.Concat(chain, opts.ownChain))} {
		if err != nil {
			fmt.Fprintln(out, "verdict:  refused:", message(err.Error()))
			status = exitRefused
		}
	}
	if status == exitOK && opts.domain != "" {
		fmt.Fprintf(out, "verdict:  match: %s by %v\n", opts.domain, id)
	}
	return status
}

func listNames(out io.Writer, policy siptrust.Policy, leaf *x509.Certificate) {
	fmt.Fprintf(out, "subject:  CN %.100q, issued by CN %.100q\n", leaf.Subject.CommonName, leaf.Issuer.CommonName)
	ids := policy.Identities(leaf)
	for _, id := range ids {
		fmt.Fprintln(out, "identity:", id)
	}
	if len(ids) == 0 {
		fmt.Fprintln(out, "identity: none")
	}
	for _, name := range policy.IgnoredNames(leaf) {
		fmt.Fprintln(out, "ignored: ", message(name.String()))
	}
}

func listChain(out io.Writer, heading string, chain []*x509.Certificate) {
	for i, cert := range chain {
		fmt.Fprintf(out, "%-9s %s, issued by %s, from %s to %s\n", fmt.Sprintf("%s %d:", heading, i+1), nameOf(cert),
			fault.Name(cert.Issuer), cert.NotBefore.Format(time.DateOnly), cert.NotAfter.Format(time.DateOnly))
	}
}

// nameOf knows a leaf that has no CN by its first SIP identity.
func nameOf(cert *x509.Certificate) string {
	if ids := siptrust.Identities(cert); cert.Subject.CommonName == "" && len(ids) > 0 {
		return fault.Quote(ids[0].Domain)
	}
	return fault.Name(cert.Subject)
}

// verifyChain returns the path to the root, and leaves names aside. The library
// judges them last, so a chain that is refused only for its names has passed.
func verifyChain(opts options, chain []*x509.Certificate) (path []*x509.Certificate, err error) {
	opts.policy.CheckChain = func(passed []*x509.Certificate) error {
		path = passed
		return nil
	}
	state := tls.ConnectionState{PeerCertificates: chain}
	if opts.client {
		_, err = opts.policy.AuthenticateClient(state)
	} else {
		_, err = opts.policy.AuthenticateServer(state, "any.invalid")
	}
	if errors.As(err, new(*siptrust.MismatchError)) {
		return path, nil
	}
	return path, err
}

func match(opts options, leaf *x509.Certificate) (siptrust.Identity, error) {
	switch {
	case opts.domain != "":
		return opts.policy.Match(leaf, opts.domain)
	case opts.client && len(opts.policy.Identities(leaf)) == 0:
		return siptrust.Identity{}, siptrust.ErrNoIdentity // no server would admit it
	}
	return siptrust.Identity{}, nil
}

func checkExpiry(opts options, certs []*x509.Certificate) error {
	if opts.expiresWithin == nil {
		return nil
	}
	now := time.Now()
	if opts.policy.Now != nil {
		now = opts.policy.Now()
	}
	var ending []string
	for _, cert := range certs {
		if cert.NotAfter.Before(now.Add(*opts.expiresWithin)) {
			ending = append(ending, nameOf(cert)+" expires on "+cert.NotAfter.Format(time.DateOnly))
		}
	}
	if len(ending) > 0 {
		return fmt.Errorf("within %v, %s", *opts.expiresWithin, strings.Join(ending, ", and "))
	}
	return nil
}
