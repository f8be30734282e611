package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRun(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(&out))
	for _, want := range []string{
		`client authenticated \[b.example \(URI\)\]`,
		`server authenticated \[a.example \(URI\)\]`,
		`server received OPTIONS sips:b.example`,
		`client received SIP/2.0 200 OK`,
		`a SIP domain certificate\s+Go: +refused.*\s+siptrust: accepted`,
		`a wildcard\s+Go: +accepted\s+siptrust: refused.*AllowWildcards`,
		`on that host\s+Go: +accepted\s+siptrust: refused.*example.net`,
		`an unknown CA\s+Go: +refused.*\s+siptrust: refused.*unknown authority`,
	} {
		assert.Regexp(t, want, out.String())
	}
}
