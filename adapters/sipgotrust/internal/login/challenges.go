package login

import (
	"errors"
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

const (
	wwwAuthenticate   = "WWW-Authenticate"
	proxyAuthenticate = "Proxy-Authenticate"
)

// PutBearerLast reorders the challenges of a response, because the Digest code of sipgo and of
// diago reads only the first. It reports which kinds the response has.
func PutBearerLast(res *sip.Response) (hasBearer, hasOther bool) {
	for _, name := range []string{wwwAuthenticate, proxyAuthenticate} {
		var others, bearers []sip.Header
		for _, header := range res.GetHeaders(name) {
			if _, err := siptrust.ParseChallenge(header.Value()); errors.Is(err, siptrust.ErrNotBearer) {
				others = append(others, header)
				continue
			}
			digests, rest := splitDigests(header.Value())
			for _, digest := range digests {
				others = append(others, sip.NewHeader(header.Name(), digest))
			}
			bearers = append(bearers, sip.NewHeader(header.Name(), rest))
		}
		if len(bearers) > 0 && len(others) > 0 {
			removeHeaders(res, name)
			for _, header := range slices.Concat(others, bearers) {
				res.AppendHeader(header)
			}
		}
		hasBearer, hasOther = hasBearer || len(bearers) > 0, hasOther || len(others) > 0
	}
	return hasBearer, hasOther
}

// splitDigests takes the Digest challenges out of a header value that lists several.
func splitDigests(value string) (digests []string, rest string) {
	collector := siptrust.ChallengeChooser{Schemes: []string{"Digest"}, Supports: func(c siptrust.ChosenChallenge) bool {
		digests = append(digests, c.Raw)
		return true
	}}
	_, _, _ = collector.Choose([]string{value}, nil) // only what it has shown to Supports matters

	const separators = ", \t\r\n"
	for _, digest := range digests {
		before, after, _ := strings.Cut(value, digest)
		value = strings.Trim(strings.TrimRight(before, separators)+", "+strings.TrimLeft(after, separators), separators)
	}
	return digests, value
}
