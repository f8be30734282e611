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
	status := exitOK
	if err == nil {
		status, err = check(opts, input{stdin, stdout}, stdout)
	}
	if err != nil {
		fmt.Fprintln(stderr, "certcheck:", message(err.Error()))
		return exitBadInput
	}
	return status
}

// check returns an error if there was nothing to judge.
func check(opts options, in input, out io.Writer) (status int, err error) {
	if err := opts.load(in); err != nil {
		return 0, err
	}
	switch {
	case opts.locate:
		return checkTargets(opts, out)
	case opts.connect != "":
		return checkServer(opts, opts.connect, out)
	}
	chain, err := in.chain(opts.file)
	if err != nil {
		return 0, err
	}
	return report(out, opts, chain, nil), nil
}

// load reads the files that the flags name.
func (o *options) load(in input) (err error) {
	if o.caFile() != "" {
		for _, name := range o.caFiles[:len(o.caFiles)-1] {
			fmt.Fprintf(in.warnings, "warning:  -ca %s is not used, since only the last -ca counts; join the roots in one file\n", name)
		}
		if o.policy.Roots, err = in.roots(o.caFile()); err != nil {
			return err
		}
	}
	if len(o.crlFiles) > 0 {
		crls, err := in.crls(o.crlFiles)
		if err != nil {
			return err
		}
		o.policy.CRLs = func() *siptrust.CRLSet { return crls }
	}
	if o.certFile != "" {
		if o.ownChain, err = in.chain(o.certFile); err != nil {
			return err
		}
		o.own, err = in.keyPair(o.ownChain, cmp.Or(o.keyFile, o.certFile))
	}
	return err
}

func checkServer(opts options, address string, out io.Writer) (status int, err error) {
	v, err := connect(opts, address)
	if err != nil {
		return 0, err
	}
	v.note(out, opts.own)
	return report(out, opts, v.state.PeerCertificates, v.ownRefused(opts.own)), nil
}

// checkTargets visits each TLS server of the URI. Any may get a call, so all must pass.
func checkTargets(opts options, out io.Writer) (status int, err error) {
	locator := siptrust.Locator{Resolver: opts.resolver(), Transports: []siptrust.Transport{siptrust.TLS}}
	found, last := false, error(nil)
	// With no deadline, the resolver's own bounds each lookup, however long the visits take.
	for target, err := range locator.Targets(context.Background(), opts.uri) {
		if last = opts.withDNSServer(err); err != nil {
			fmt.Fprintln(out, "lookup:   failed:", message(last.Error()))
			status = exitRefused
			continue
		}
		found = true
		fmt.Fprintln(out, "target:  ", target.Addr)
		one, err := checkServer(opts, target.Addr.String(), out)
		if err != nil {
			one = exitRefused
			fmt.Fprintln(out, "verdict:  failed:", message(err.Error()))
		}
		status = max(status, one)
	}
	if !found {
		return 0, last
	}
	return status, nil
}

// message adds our flag wherever the library names a Policy field.
func message(text string) string {
	text = strings.TrimPrefix(text, "siptrust: ")
	for _, option := range policyFlags(new(siptrust.Policy)) {
		text = strings.ReplaceAll(text, "Policy."+option.field, "Policy."+option.field+" (-"+option.name+")")
	}
	return strings.NewReplacer("Policy.CRLs", "Policy.CRLs (-crl)", "Policy.Roots", "Policy.Roots (-ca)",
		"which is not in Locator.Transports", "and only TLS is checked").Replace(text)
}
