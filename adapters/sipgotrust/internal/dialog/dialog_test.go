package dialog_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

func TestSteps(t *testing.T) {
	const connection, hop, awakeHop = dialog.ByConnection, dialog.ByHop, dialog.ByAwakeHop
	for _, tt := range []struct {
		name               string
		bypass, responsive bool
		host               string
		want               []dialog.Step
	}{
		{"the connection comes first", false, true, "a.test", []dialog.Step{connection, hop}},
		{"an unresponsive one is the last resort", false, false, "a.test", []dialog.Step{hop, connection}},
		{"a proxy that did not record-route is left out", true, true, "a.test", []dialog.Step{awakeHop, connection, hop}},
		{"unless the Contact is an address", true, true, "192.0.2.1", []dialog.Step{connection, hop}},
		{"such a proxy is unresponsive", true, false, "a.test", []dialog.Step{hop, connection}},
	} {
		got := dialog.Binding{Bypass: tt.bypass}.Steps(route.Hop{Host: tt.host}, tt.responsive)
		assert.Equal(t, tt.want, got, tt.name)
	}
}

func TestDomainsThatANewConnectionMayProve(t *testing.T) {
	for _, tt := range []struct {
		name    string
		binding dialog.Binding
		hop     string
		want    []string
	}{
		{"the dialog's, and then the hop's", dialog.Binding{Domain: "a.test"}, "hop.test", []string{"a.test", "hop.test"}},
		{"the hop's first, past a proxy", dialog.Binding{Domain: "a.test", Bypass: true}, "hop.test", []string{"hop.test", "a.test"}},
		{"a claim comes after the hop's name", dialog.Binding{ClaimedDomain: "a.test"}, "hop.test", []string{"hop.test", "a.test"}},
		{"but before its address", dialog.Binding{ClaimedDomain: "a.test"}, "192.0.2.1", []string{"a.test", "192.0.2.1"}},
		{"a wildcard is no server name", dialog.Binding{Domain: "*.a.test"}, "hop.test", []string{"hop.test", "*.a.test"}},
	} {
		assert.Equal(t, tt.want, tt.binding.Domains(route.Hop{Domain: tt.hop}), tt.name)
	}
}

func TestProvedDomain(t *testing.T) {
	for _, tt := range []struct {
		name   string
		peer   siptrust.Peer
		likely []string
		want   string
	}{
		{"the first likely one that it proved", peer("a.test", "b.test", "c.test"), []string{"", "x.test", "c.test", "b.test"}, "c.test"},
		{"or else its first plain name", peer("*.a.test", "b.test", "c.test"), []string{"x.test"}, "b.test"},
		{"or else its wildcard", peer("*.a.test"), nil, "*.a.test"},
		{"an anonymous peer has none", peer(), []string{"a.test"}, ""},
	} {
		assert.Equal(t, tt.want, dialog.ProvedDomain(tt.peer, tt.likely...), tt.name)
	}
}
