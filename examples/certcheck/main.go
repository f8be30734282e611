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
	"slices"
	"strings"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/fault"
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
	c := checker{options: opts, out: stdout, in: input{stdin: stdin, notes: &notes{Writer: stdout}, read: map[string][]byte{}}}
	if opts.json {
		c.out, c.in.notes.Writer = io.Discard, stderr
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
		for i := range results { // those about the files of the flags bear on every result
			results[i].Warnings = slices.Concat(c.in.notes.warnings, results[i].Warnings)
		}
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
			c.in.notes.warn("-ca %s is not used, since only the last -ca counts; join the roots in one file", name)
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
	if len(c.pins) > 0 {
		if c.hasRoots() {
			c.in.notes.warn("with -pin, only the pins decide: no root and no CRL is consulted")
		}
		if c.policy, err = c.policy.WithPins(map[string][]string{c.domainToProve(): c.pins}); err != nil {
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
			r := c.lookupFailure(err)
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

func (c *checker) lookupFailure(err error) result {
	switch {
	case errors.Is(err, fault.ErrTransportNotListed):
		return failure(c.domain, statusError, errors.New("the URI names another transport, and only TLS is checked"))
	case errors.Is(err, siptrust.ErrInvalidURI):
		return failure(c.domain, statusError, err)
	}
	return failure(c.domain, statusUnreachable, c.withDNSServer(err))
}

// message adds our flag wherever the library names a part of Policy. That is only for the reader:
// nothing is decided by the text.
func message(text string) string {
	text = strings.TrimPrefix(text, "siptrust: ")
	for _, option := range policyFlags(new(siptrust.Policy)) {
		text = strings.ReplaceAll(text, "Policy."+option.field, "Policy."+option.field+" (-"+option.name+")")
	}
	return strings.NewReplacer("Policy.CRLs", "Policy.CRLs (-crl)", "Policy.Roots", "Policy.Roots (-ca)",
		"Policy.WithPins", "Policy.WithPins (-pin)").Replace(text)
}
