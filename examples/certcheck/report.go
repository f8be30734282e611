package main

import (
	"cmp"
	"crypto/x509"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/chain"
	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/pin"
)

// report prints what there is to say of a chain, and returns the result. server is nil for a file.
func (c *checker) report(source string, certs []*x509.Certificate, server *visit) result {
	leaf := certs[0]
	r := result{Source: source, Fingerprint: pin.Of(leaf, pin.Certificate).String(), CRLNextUpdate: firstUpdate(c.crls).UTC()}
	for _, id := range c.policy.Identities(leaf) {
		r.Identities = append(r.Identities, id.Domain)
	}
	var v verification
	if c.verifies() {
		v = verify(c.options, certs)
	}
	if v.path != nil {
		certs, r.Verified = v.path, true
	}
	r.RevocationChecked = v.revocationChecked
	r.NotAfter = chain.End(certs).UTC()
	r.Warnings = c.warningsOn(certs, v)
	for _, warning := range r.Warnings {
		c.in.notes.printWarning(warning)
	}

	listNames(c.out, c.policy, leaf)
	fmt.Fprintln(c.out, "pin:     ", r.Fingerprint)
	fmt.Fprintln(c.out, "pin:     ", pin.Of(leaf, pin.PublicKey))
	listChain(c.out, "cert", certs)
	listChain(c.out, "ours", c.ownChain)
	var ownRefused error
	if server != nil {
		server.describe(c.out)
		ownRefused = server.ownRefused(c.own)
	}
	fmt.Fprintln(c.out, "chain:   ", c.stateOf(v))

	var reasons []string
	refuse := func(s status, err error) {
		if err != nil {
			r.Status = max(r.Status, s)
			reasons = append(reasons, message(err.Error()))
			fmt.Fprintln(c.out, "verdict:  refused:", message(err.Error()))
		}
	}
	id, mismatch := match(c.options, leaf)
	refuse(statusRefused, cmp.Or(v.err, mismatch))
	refuse(statusRefused, ownRefused)
	refuse(statusExpiring, checkExpiry(c.options, slices.Concat(certs, c.ownChain)))
	refuse(statusExpiring, checkCRLExpiry(c.options))
	r.Error = strings.Join(reasons, "; ")
	if r.Status == statusOK && c.domain != "" {
		fmt.Fprintf(c.out, "verdict:  match: %s by %v\n", c.domain, id)
	}
	return r
}

func (c *checker) warningsOn(certs []*x509.Certificate, v verification) []string {
	warnings := keyWarnings(certs[0])
	if !c.verifies() {
		warnings = append(warnings, dateWarnings(certs, c.now())...)
	}
	passedByCRLs := v.path != nil && len(c.crls) > 0 && len(c.pins) == 0
	if passedByCRLs && !v.revocationChecked {
		warnings = append(warnings, "a revocation status is unknown, and only -allow-unknown-revocation lets it pass")
	}
	return warnings
}

func (c *checker) stateOf(v verification) string {
	switch {
	case !c.verifies():
		return "NOT verified (no issuer, dates or usage were checked); give -ca to verify it"
	case v.err != nil:
		return "not accepted"
	case len(c.pins) > 0:
		return "verified by its pin, for which no name, issuer, date or usage counts"
	}
	return "verified"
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

func listChain(out io.Writer, heading string, certs []*x509.Certificate) {
	for i, cert := range certs {
		fmt.Fprintf(out, "%-9s %s, issued by %s, from %s to %s, serial %.128s\n", fmt.Sprintf("%s %d:", heading, i+1), nameOf(cert),
			fault.Name(cert.Issuer), cert.NotBefore.Format(time.DateOnly), cert.NotAfter.Format(time.DateOnly), serialOf(cert))
	}
}

// serialOf is in hex, as a CRL's error has it.
func serialOf(cert *x509.Certificate) string { return fmt.Sprintf("%X", cert.SerialNumber) }

// nameOf knows a leaf that has no CN by another of its names.
func nameOf(cert *x509.Certificate) string {
	policy := siptrust.Policy{AllowIPAddresses: true}
	if ids := policy.Identities(cert); cert.Subject.CommonName == "" && len(ids) > 0 {
		return fault.Quote(ids[0].Domain)
	}
	if name := fault.Name(cert.Subject); name != fault.Quote("") {
		return name
	}
	if others := policy.IgnoredNames(cert); len(others) > 0 {
		return fault.Quote(others[0].Name)
	}
	return fmt.Sprintf("the certificate with serial %.128s", serialOf(cert))
}
