package sipdns_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

const (
	// impatient is a deadline that a question outlasts if it is left to time out,
	// which takes five seconds. Any other lookup has ample time.
	impatient = 3 * time.Second
	patient   = time.Minute

	poll = 20 * time.Millisecond
)

func newResolver(config sipdns.Config) *sipdns.Resolver { return testpki.Must(sipdns.New(config)) }

// soa lets negative answers be kept for so many seconds.
func soa(seconds int) string {
	return fmt.Sprintf("test. %d SOA ns.test. root.test. 1 1 1 1 %[1]d", seconds)
}

// locate returns the targets of a URI as "TLS 127.0.0.1:5061, ...".
func locate(t *testing.T, r *sipdns.Resolver, uri string, deadline time.Duration) (string, error) {
	ctx, cancel := context.WithTimeout(t.Context(), deadline)
	defer cancel()
	targets, err := siptrust.Locator{Resolver: r}.Locate(ctx, uri)
	var found []string
	for _, target := range targets {
		found = append(found, fmt.Sprint(target.Transport, target.Addr))
	}
	return strings.Join(found, ", "), err
}

func errorOf[T any](_ T, err error) error { return err }
