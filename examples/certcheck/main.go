// Certcheck lists the SIP identities in a certificate, says why each other name
// was ignored, and gives the verdict for a URI. Run it with -h for the flags.
package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/siptrust/siptrust"
)

const (
	exitOK = iota
	exitRefused
	exitBadInput
)

func main() { os.Exit(run(os.Args[1:], os.Stdin, os.Stdout, os.Stderr)) }

func run(args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	opts, err := parseArgs(args, stdout)
	if errors.Is(err, flag.ErrHelp) {
		return exitOK
	}
	var chain []*x509.Certificate
	if err == nil {
		chain, err = load(&opts, stdin, stdout)
	}
	if err != nil {
		fmt.Fprintln(stderr, "certcheck:", message(err.Error()))
		return exitBadInput
	}

	listNames(stdout, opts.policy, chain[0])
	if err := judge(stdout, opts, chain); err != nil {
		fmt.Fprintln(stdout, "verdict:  refused:", message(err.Error()))
		return exitRefused
	}
	return exitOK
}

// load reads the roots into the policy, and returns the chain to judge.
func load(opts *options, stdin io.Reader, stdout io.Writer) ([]*x509.Certificate, error) {
	if opts.caFile != "" {
		roots, err := readFile(opts.caFile, stdin)
		if err != nil {
			return nil, err
		}
		opts.policy.Roots = x509.NewCertPool()
		for _, root := range roots {
			opts.policy.Roots.AddCert(root)
		}
	}
	if opts.connect != "" {
		return fetchChain(opts.connect, opts.domain, stdout)
	}
	chain, err := readFile(opts.file, stdin)
	if err != nil {
		return nil, err
	}
	if i := leafIndex(chain); i > 0 {
		fmt.Fprintf(stdout, "note:     the leaf is certificate %d of %d; a TLS peer must send it first\n", i+1, len(chain))
		chain[0], chain[i] = chain[i], chain[0]
	}
	return chain, nil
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

// judge prints what passes, and returns the refusal if there is one.
func judge(out io.Writer, opts options, chain []*x509.Certificate) error {
	if !opts.verifies() {
		fmt.Fprintln(out, "chain:    NOT verified (no issuer, dates or usage were checked); give -ca to verify it")
	} else if err := verifyChain(opts, chain); err != nil {
		fmt.Fprintln(out, "chain:    not accepted")
		return err
	} else {
		fmt.Fprintln(out, "chain:    verified")
	}
	if opts.domain == "" {
		if opts.client && len(opts.policy.Identities(chain[0])) == 0 {
			return siptrust.ErrNoIdentity // no server would admit it
		}
		return nil
	}
	id, err := opts.policy.Match(chain[0], opts.domain)
	if err == nil {
		fmt.Fprintf(out, "verdict:  match: %s by %v\n", opts.domain, id)
	}
	return err
}

// verifyChain leaves names aside. The library judges them last, so a chain
// that is refused only for its names has passed.
func verifyChain(opts options, chain []*x509.Certificate) (err error) {
	state := tls.ConnectionState{PeerCertificates: chain}
	if opts.client {
		_, err = opts.policy.AuthenticateClient(state)
	} else {
		_, err = opts.policy.AuthenticateServer(state, "any.invalid")
	}
	if errors.As(err, new(*siptrust.MismatchError)) {
		return nil
	}
	return err
}

// message adds our flag wherever the library names a Policy field.
func message(text string) string {
	text = strings.TrimPrefix(text, "siptrust: ")
	for _, option := range policyFlags(new(siptrust.Policy)) {
		text = strings.ReplaceAll(text, "Policy."+option.field, "Policy."+option.field+" (-"+option.name+")")
	}
	return text
}
