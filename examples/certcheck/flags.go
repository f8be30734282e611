package main

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/pin"
)

const usage = `usage: certcheck [flags] FILE [URI]
       certcheck [flags] -connect HOST:PORT [URI]
       certcheck [flags] -locate URI

Lists a certificate's SIP identities (RFC 5922), its chain and, with a URI, the verdict.
FILE is PEM or DER; - is standard input.
Exit status: 0 for a match or a listing, 1 for a refusal, and 2 for bad usage, bad input
or no server to judge.`

type options struct {
	policy                          siptrust.Policy
	file, connect, dns              string
	certFile, keyFile               string
	caFiles, crlFiles               []string // only the last of caFiles counts
	pins                            []string
	uri, domain                     string // empty without a URI
	systemRoots, client, locate     bool
	json                            bool
	expiresWithin, crlExpiresWithin *time.Duration // nil without their flags

	own      *tls.Certificate // from certFile and keyFile
	ownChain []*x509.Certificate
	crls     []crlFile // from crlFiles
}

func (o options) caFile() string {
	if len(o.caFiles) == 0 {
		return ""
	}
	return o.caFiles[len(o.caFiles)-1]
}

// domainToProve is the URI's domain or, without a URI, a stand-in that no certificate names.
func (o options) domainToProve() string { return cmp.Or(o.domain, "any.invalid") }

func (o options) hasRoots() bool { return o.caFile() != "" || o.systemRoots }
func (o options) verifies() bool { return o.hasRoots() || len(o.pins) > 0 }
func (o options) dials() bool    { return o.connect != "" || o.locate }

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
		{"allow-unknown-revocation", "AllowUnknownRevocation", "with -crl, pass a certificate that has no usable CRL", &p.AllowUnknownRevocation},
	}
}

func parseArgs(args []string, help io.Writer) (o options, err error) {
	flags := flag.NewFlagSet("certcheck", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.Func("ca", "verify the chain against the roots in `FILE`", func(name string) error {
		o.caFiles = append(o.caFiles, name)
		return nil
	})
	flags.BoolVar(&o.systemRoots, "system-roots", false, "verify the chain against the system's roots")
	flags.Func("pin", "trust only a leaf that matches `PIN`, a SHA-256 fingerprint or sha256//BASE64; may be repeated", func(text string) error {
		o.pins = append(o.pins, text)
		_, err := pin.Parse(text)
		return err
	})
	flags.StringVar(&o.connect, "connect", "", "take the chain from the TLS server at `HOST:PORT`")
	flags.BoolVar(&o.client, "client", false, "verify the chain as a client's, not a server's")
	flags.Func("at", "verify the chain as of `TIME`: 2006-01-02 (UTC) or 2006-01-02T15:04:05Z", o.setTime)
	flags.BoolVar(&o.locate, "locate", false, "find the URI's TLS servers by SRV, and check each")
	flags.StringVar(&o.dns, "dns", "", "ask the DNS server at `HOST:PORT`")
	flags.StringVar(&o.certFile, "cert", "", "present the chain in `FILE` to a server that asks")
	flags.StringVar(&o.keyFile, "key", "", "take the key of -cert from `FILE`, if it is in another")
	flags.Func("expires-within", "refuse a chain with a certificate that ends within `DURATION`, such as 720h or 30d", durationInto(&o.expiresWithin))
	flags.Func("crl-expires-within", "refuse if the nextUpdate of a CRL is within `DURATION`", durationInto(&o.crlExpiresWithin))
	flags.BoolVar(&o.json, "json", false, "print one JSON object, and send notes to standard error")
	flags.Func("crl", "check revocation by the CRLs in `FILE`, or in the files of a folder; may be repeated", func(name string) error {
		o.crlFiles = append(o.crlFiles, name)
		return nil
	})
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
		isEmptyText := slices.Contains([]string{"connect", "dns", "cert", "key"}, f.Name) && f.Value.String() == ""
		isEmptyCA := f.Name == "ca" && o.caFile() == ""
		if isEmptyText || isEmptyCA {
			err = fmt.Errorf("-%s is empty", f.Name) // as from a shell variable that is not set
		}
	})
	if err != nil {
		return o, err
	}
	return o, cmp.Or(o.setOperands(operands), o.checkFlags())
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

func durationInto(field **time.Duration) func(string) error {
	return func(text string) error {
		number, inDays := strings.CutSuffix(text, "d")
		if days, err := strconv.ParseFloat(number, 64); inDays && err == nil {
			text = fmt.Sprintf("%fh", 24*days)
		}
		within, err := time.ParseDuration(text)
		if err != nil || within < 0 {
			return errors.New("not a duration such as 720h or 30d")
		}
		*field = &within
		return nil
	}
}

func (o *options) setOperands(operands []string) (err error) {
	if !o.dials() {
		if len(operands) == 0 {
			return fmt.Errorf("no FILE, -connect or -locate\n%s", usage)
		}
		o.file, operands = operands[0], operands[1:]
	}
	switch {
	case len(operands) > 1:
		return fmt.Errorf("too many arguments\n%s", usage)
	case len(operands) == 1:
		o.uri = operands[0]
		o.domain, err = siptrust.Domain(o.uri)
	case o.locate:
		return errors.New("-locate needs a URI")
	}
	return err
}

// checkFlags refuses a flag that would be ignored.
func (o options) checkFlags() error {
	lacksPort := func(address string) bool {
		_, _, err := net.SplitHostPort(address)
		return address != "" && err != nil
	}
	judgesChain := o.client || o.policy.Now != nil || o.policy.RequireSIPUsage || o.policy.AllowServerAuthClients || o.crlFiles != nil
	switch {
	case o.caFile() != "" && o.systemRoots:
		return errors.New("give -ca or -system-roots, not both")
	case o.connect != "" && o.locate:
		return errors.New("give -connect or -locate, not both")
	case judgesChain && !o.verifies(), o.crlFiles != nil && !o.hasRoots():
		return errors.New("-at, -client, -crl, -require-sip-usage and -allow-server-auth-clients apply to the chain, so need -ca or -system-roots")
	case o.policy.AllowUnknownRevocation && o.crlFiles == nil:
		return errors.New("-allow-unknown-revocation needs -crl")
	case o.crlExpiresWithin != nil && o.crlFiles == nil:
		return errors.New("-crl-expires-within needs -crl")
	case o.keyFile != "" && o.certFile == "":
		return errors.New("-key needs -cert")
	case !o.dials() && (o.certFile != "" || o.dns != ""):
		return errors.New("-cert and -dns need -connect or -locate")
	case lacksPort(o.connect):
		return errors.New("-connect needs HOST:PORT, such as sip.example.com:5061")
	case lacksPort(o.dns):
		return errors.New("-dns needs HOST:PORT, such as 192.0.2.53:53")
	}
	return nil
}
