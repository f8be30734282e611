package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"time"

	"github.com/siptrust/siptrust"
)

const usage = `usage: certcheck [flags] FILE [URI]
       certcheck [flags] -connect HOST:PORT [URI]

Lists a certificate's SIP identities (RFC 5922) and, with a URI, the verdict.
FILE is PEM or DER; - is standard input.
Exit status: 0 for a match or a listing, 1 for a refusal, 2 for bad usage or input.`

type options struct {
	policy                siptrust.Policy
	file, caFile, connect string
	domain                string // of the URI; empty without one
	systemRoots, client   bool
}

func (o options) verifies() bool { return o.caFile != "" || o.systemRoots }

type policyFlag struct {
	name, field, help string
	value             *bool
}

func policyFlags(p *siptrust.Policy) []policyFlag {
	return []policyFlag{
		{"reject-common-name", "RejectCommonName", "never fall back to the subject's CN", &p.RejectCommonName},
		{"require-sip-usage", "RequireSIPUsage", "the leaf must list id-kp-sipDomain", &p.RequireSIPUsage},
		{"allow-wildcards", "AllowWildcards", "let the DNS name *.x stand for one label", &p.AllowWildcards},
		{"allow-ip-addresses", "AllowIPAddresses", "take IP addresses as identities", &p.AllowIPAddresses},
		{"allow-server-auth-clients", "AllowServerAuthClients", "with -client, take serverAuth for clientAuth", &p.AllowServerAuthClients},
	}
}

func parseArgs(args []string, help io.Writer) (o options, err error) {
	flags := flag.NewFlagSet("certcheck", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.StringVar(&o.caFile, "ca", "", "verify the chain against the roots in `FILE`")
	flags.BoolVar(&o.systemRoots, "system-roots", false, "verify the chain against the system's roots")
	flags.StringVar(&o.connect, "connect", "", "take the chain from the TLS server at `HOST:PORT`")
	flags.BoolVar(&o.client, "client", false, "verify the chain as a client's, not a server's")
	flags.Func("at", "verify the chain as of `TIME`: 2006-01-02 (UTC) or 2006-01-02T15:04:05Z", o.setTime)
	for _, option := range policyFlags(&o.policy) {
		flags.BoolVar(option.value, option.name, false, option.help)
	}

	var operands []string
	for len(args) > 0 { // flags may follow operands
		if err := flags.Parse(args); err != nil {
			if errors.Is(err, flag.ErrHelp) {
				fmt.Fprint(help, usage+"\n\n")
				flags.SetOutput(help)
				flags.PrintDefaults()
			}
			return o, fmt.Errorf("%w; -h lists the flags", err)
		}
		if args = flags.Args(); len(args) > 0 {
			operands, args = append(operands, args[0]), args[1:]
		}
	}
	flags.Visit(func(f *flag.Flag) {
		if (f.Name == "ca" || f.Name == "connect") && f.Value.String() == "" {
			err = fmt.Errorf("-%s is empty", f.Name) // as from a shell variable that is not set
		}
	})
	if err != nil {
		return o, err
	}
	return o, o.setOperands(operands)
}

func (o *options) setTime(text string) error {
	for _, layout := range []string{time.DateOnly, time.RFC3339} {
		if at, err := time.Parse(layout, text); err == nil {
			o.policy.Now = func() time.Time { return at }
			return nil
		}
	}
	return errors.New("not of the form 2006-01-02 or 2006-01-02T15:04:05Z")
}

func (o *options) setOperands(operands []string) (err error) {
	if o.connect == "" {
		if len(operands) == 0 {
			return fmt.Errorf("no FILE or -connect\n%s", usage)
		}
		o.file, operands = operands[0], operands[1:]
	}
	switch {
	case len(operands) > 1:
		return fmt.Errorf("too many arguments\n%s", usage)
	case o.caFile != "" && o.systemRoots:
		return errors.New("give -ca or -system-roots, not both")
	case !o.verifies() && (o.client || o.policy.Now != nil || o.policy.RequireSIPUsage || o.policy.AllowServerAuthClients):
		return errors.New("-at, -client, -require-sip-usage and -allow-server-auth-clients apply to the chain, so need -ca or -system-roots")
	case len(operands) == 1:
		o.domain, err = siptrust.Domain(operands[0])
	}
	return err
}
