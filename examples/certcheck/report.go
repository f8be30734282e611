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

// report prints what there is to say of a chain, and returns the result. server is nil for a file.
func (c *checker) report(source string, chain []*x509.Certificate, server *visit) result {
	r := result{Source: source, CRLNextUpdate: firstUpdate(c.crls).UTC()}
	for _, id := range c.policy.Identities(chain[0]) {
		r.Identities = append(r.Identities, id.Domain)
	}
	state := "NOT verified (no issuer, dates or usage were checked); give -ca to verify it"
	var untrusted, ownRefused error
	if c.verifies() {
		var path []*x509.Certificate
		state = "not accepted"
		if path, untrusted = verifyChain(c.options, chain); untrusted == nil {
			state, chain, r.Verified = "verified", path, true
		}
	}
	r.NotAfter = slices.MinFunc(chain, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }).NotAfter.UTC()

	listNames(c.out, c.policy, chain[0])
	listChain(c.out, "cert", chain)
	listChain(c.out, "ours", c.ownChain)
	if server != nil {
		server.describe(c.out)
		ownRefused = server.ownRefused(c.own)
	}
	fmt.Fprintln(c.out, "chain:   ", state)

	var reasons []string
	refuse := func(s status, err error) {
		if err != nil {
			r.Status = max(r.Status, s)
			reasons = append(reasons, message(err.Error()))
			fmt.Fprintln(c.out, "verdict:  refused:", message(err.Error()))
		}
	}
	id, mismatch := match(c.options, chain[0])
	refuse(statusRefused, cmp.Or(untrusted, mismatch))
	refuse(statusRefused, ownRefused)
	refuse(statusExpiring, checkExpiry(c.options, slices.Concat(chain, c.ownChain)))
	refuse(statusExpiring, checkCRLExpiry(c.options))
	r.Error = strings.Join(reasons, "; ")
	if r.Status == statusOK && c.domain != "" {
		fmt.Fprintf(c.out, "verdict:  match: %s by %v\n", c.domain, id)
	}
	return r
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
		fmt.Fprintf(out, "%-9s %s, issued by %s, from %s to %s, serial %.128s\n", fmt.Sprintf("%s %d:", heading, i+1), nameOf(cert),
			fault.Name(cert.Issuer), cert.NotBefore.Format(time.DateOnly), cert.NotAfter.Format(time.DateOnly), serialOf(cert))
	}
}

// serialOf is in hex, as a CRL's error has it.
func serialOf(cert *x509.Certificate) string { return fmt.Sprintf("%X", cert.SerialNumber) }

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
