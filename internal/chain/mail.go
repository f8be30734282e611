package chain

import (
	"crypto/x509"
	"fmt"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
)

// checkMailConstraints applies each CA's constraints on mail addresses to the certificates
// below it. crypto/x509 lets a constraint on one host cover its subdomains too, which RFC 5280,
// Section 4.2.1.10, does not.
func checkMailConstraints(chain []*x509.Certificate) error {
	for i, ca := range chain {
		if len(ca.PermittedEmailAddresses)+len(ca.ExcludedEmailAddresses) == 0 {
			continue
		}
		permitted, excluded := mailSetOf(ca.PermittedEmailAddresses), mailSetOf(ca.ExcludedEmailAddresses)
		for _, cert := range chain[:i] {
			for _, address := range cert.EmailAddresses {
				why := ""
				switch {
				case !strings.Contains(address, "@"):
					why = "is no mail address"
				case excluded.contains(address):
					why = "is excluded"
				case len(ca.PermittedEmailAddresses) > 0 && !permitted.contains(address):
					why = "is not within " + fault.ListSome(ca.PermittedEmailAddresses, fault.Quote)
				default:
					continue
				}
				return fmt.Errorf("%w: under %s, %s %s", fault.ErrNameConstraint, fault.Link(chain, i), fault.Quote(address), why)
			}
		}
	}
	return nil
}

// A mailSet holds constraints on whole mailboxes, and on their hosts.
type mailSet struct {
	mailboxes map[mailbox]bool
	hosts     nameSet
}

type mailbox struct{ local, host string }

func mailSetOf(constraints []string) mailSet {
	set := mailSet{map[mailbox]bool{}, nameSet{}}
	for _, constraint := range constraints {
		if strings.Contains(constraint, "@") {
			set.mailboxes[mailboxOf(constraint)] = true
		} else {
			set.hosts.add([]string{constraint}, reachHost)
		}
	}
	return set
}

func (set mailSet) contains(address string) bool {
	box := mailboxOf(address)
	return set.mailboxes[box] || set.hosts.contains(box.host)
}

var withoutQuoting = strings.NewReplacer(`"`, "", `\`, "")

// mailboxOf takes an address that has an @. Only the case of its host is ignored.
func mailboxOf(address string) mailbox {
	at := strings.LastIndexByte(address, '@')
	host := strings.TrimSuffix(strings.ToLower(address[at+1:]), ".")
	return mailbox{withoutQuoting.Replace(address[:at]), host}
}
