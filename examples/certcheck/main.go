// Certcheck lists the SIP identities in a certificate, says why each other name
// was ignored, and gives the verdict for a URI: will this trunk work, and for how
// long? Run it with -h for the flags.
package main

import (
	"cmp"
	"context"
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
	c := checker{options: opts, out: stdout, in: input{stdin: stdin, notes: stdout, read: map[string][]byte{}}}
	if opts.json {
		c.out, c.in.notes = io.Discard, stderr
	}
	if err == nil {
		err = c.load()
	}
	results, anyJudged := []result(nil), false
	if err != nil {
		results = []result{failure(cmp.Or(opts.file, opts.connect, opts.uri), statusError, err)}
	} else {
		results, anyJudged = c.check()
	}

	if opts.json {
		if err := printJSON(stdout, results); err != nil {
			fmt.Fprintln(stderr, "certcheck:", err)
			return exitBadInput
		}
	}
	switch {
	case !anyJudged:
		fmt.Fprintln(stderr, "certcheck:", results[len(results)-1].Error)
		return exitBadInput
	case worstOf(results) != statusOK:
		return exitRefused
	}
	return exitOK
}

// A checker does what the command line asks.
type checker struct {
	options
	in  input
	out io.Writer // for the report in words
}

// load reads the files that the flags name.
func (c *checker) load() (err error) {
	if c.caFile() != "" {
		for _, name := range c.caFiles[:len(c.caFiles)-1] {
			fmt.Fprintf(c.in.notes, "warning:  -ca %s is not used, since only the last -ca counts; join the roots in one file\n", name)
		}
		if c.policy.Roots, err = c.in.roots(c.caFile()); err != nil {
			return err
		}
	}
	if len(c.crlFiles) > 0 {
		if err := c.loadCRLs(); err != nil {
			return err
		}
	}
	if c.certFile != "" {
		return c.loadOwn()
	}
	return nil
}

func (c *checker) loadCRLs() (err error) {
	if c.crls, err = c.in.crls(c.crlFiles); err != nil {
		return err
	}
	set, err := setOf(c.crls)
	c.policy.CRLs = func() *siptrust.CRLSet { return set }
	return err
}

func (c *checker) loadOwn() (err error) {
	if c.ownChain, err = c.in.chain(c.certFile); err != nil {
		return err
	}
	keyFile := cmp.Or(c.keyFile, c.certFile)
	if c.own, err = c.in.keyPair(c.ownChain, keyFile); err != nil {
		return err
	}
	c.in.warnIfGoDiffers(c.certFile, keyFile, len(c.ownChain))
	return nil
}

// check returns at least one result. anyJudged is false if there was no file or server to judge.
func (c *checker) check() (results []result, anyJudged bool) {
	switch {
	case c.locate:
		return c.checkTargets()
	case c.connect != "":
		r := c.checkServer(c.connect)
		return []result{r}, r.Status != statusUnreachable
	}
	chain, err := c.in.chain(c.file)
	if err != nil {
		return []result{failure(c.file, statusError, err)}, false
	}
	return []result{c.report(c.file, chain, nil)}, true
}

func (c *checker) checkServer(address string) result {
	v, err := connect(c.options, address)
	if err != nil {
		return failure(address, statusUnreachable, err)
	}
	v.note(c.in.notes, c.own)
	return c.report(address, v.state.PeerCertificates, &v)
}

// checkTargets visits each TLS server of the URI. Any may get a call, so all must pass.
func (c *checker) checkTargets() (results []result, anyFound bool) {
	locator := siptrust.Locator{Resolver: c.resolver(), Transports: []siptrust.Transport{siptrust.TLS}}
	// With no deadline, the resolver's own bounds each lookup, however long the visits take.
	for target, err := range locator.Targets(context.Background(), c.uri) {
		if err != nil {
			r := failure(c.domain, statusOfLookup(err), c.withDNSServer(err))
			fmt.Fprintln(c.out, "lookup:   failed:", r.Error)
			results = append(results, r)
			continue
		}
		anyFound = true
		fmt.Fprintln(c.out, "target:  ", target.Addr)
		r := c.checkServer(target.Addr.String())
		if r.Status == statusUnreachable {
			fmt.Fprintln(c.out, "verdict:  failed:", r.Error)
		}
		results = append(results, r)
	}
	return results, anyFound
}

// notTLS is how the Locator says that a URI names a transport which we do not check.
const notTLS = "which is not in Locator.Transports"

func statusOfLookup(err error) status {
	if errors.Is(err, siptrust.ErrInvalidURI) || strings.Contains(err.Error(), notTLS) {
		return statusError
	}
	return statusUnreachable
}

// message adds our flag wherever the library names a Policy field.
func message(text string) string {
	text = strings.TrimPrefix(text, "siptrust: ")
	for _, option := range policyFlags(new(siptrust.Policy)) {
		text = strings.ReplaceAll(text, "Policy."+option.field, "Policy."+option.field+" (-"+option.name+")")
	}
	return strings.NewReplacer("Policy.CRLs", "Policy.CRLs (-crl)", "Policy.Roots", "Policy.Roots (-ca)",
		notTLS, "and only TLS is checked").Replace(text)
}
