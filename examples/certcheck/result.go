package main

import (
	"encoding/json"
	"io"
	"time"
)

// What -json prints is held to the compatibility promise: see docs/certcheck.md.

// A status says how a check has gone. A greater one is worse.
type status uint8

const (
	statusOK          status = iota
	statusExpiring           // only -expires-within or -crl-expires-within refuses it
	statusUnreachable        // a lookup, a dial or a handshake has failed
	statusRefused
	statusError // bad usage or input
)

func (s status) MarshalText() ([]byte, error) { //nolint:unparam // encoding.TextMarshaler has that result
	return []byte([...]string{"ok", "expiring", "unreachable", "refused", "error"}[s]), nil
}

// A result is the outcome for one file, or one server.
type result struct {
	Source            string    `json:"source,omitempty"`
	Status            status    `json:"status"`
	Error             string    `json:"error,omitempty"`
	Verified          bool      `json:"verified"`
	RevocationChecked bool      `json:"revocation_checked"`
	Warnings          []string  `json:"warnings,omitempty"`
	Fingerprint       string    `json:"fingerprint,omitempty"`
	Identities        []string  `json:"identities,omitempty"`
	NotAfter          time.Time `json:"not_after,omitzero"`
	CRLNextUpdate     time.Time `json:"crl_next_update,omitzero"`
}

func failure(source string, s status, err error) result {
	return result{Source: source, Status: s, Error: message(err.Error())}
}

func worstOf(results []result) (worst status) {
	for _, r := range results {
		worst = max(worst, r.Status)
	}
	return worst
}

func printJSON(out io.Writer, results []result) error {
	return json.NewEncoder(out).Encode(struct {
		Status  status   `json:"status"`
		Results []result `json:"results"`
	}{worstOf(results), results})
}
