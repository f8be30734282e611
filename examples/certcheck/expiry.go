package main

import (
	"crypto/x509"
	"errors"
	"fmt"
	"strings"
	"time"
)

func (o options) now() time.Time {
	if o.policy.Now != nil {
		return o.policy.Now()
	}
	return time.Now()
}

// checkExpiry is -expires-within.
func checkExpiry(opts options, certs []*x509.Certificate) error {
	if opts.expiresWithin == nil {
		return nil
	}
	var ending []string
	for _, cert := range certs {
		if cert.NotAfter.Sub(opts.now()) < *opts.expiresWithin {
			ending = append(ending, nameOf(cert)+" "+expiryOf(cert.NotAfter, opts.now()))
		}
	}
	return listOf(ending)
}

// checkCRLExpiry is -crl-expires-within.
func checkCRLExpiry(opts options) error {
	if opts.crlExpiresWithin == nil {
		return nil
	}
	var ending []string
	for _, file := range opts.crls {
		switch {
		case file.nextUpdate.IsZero():
			ending = append(ending, "a CRL in "+file.name+" has no nextUpdate")
		case file.nextUpdate.Sub(opts.now()) < *opts.crlExpiresWithin:
			ending = append(ending, "a CRL in "+file.name+" "+expiryOf(file.nextUpdate, opts.now()))
		}
	}
	return listOf(ending)
}

func listOf(complaints []string) error {
	if len(complaints) == 0 {
		return nil
	}
	return errors.New(strings.Join(complaints, "; "))
}

// expiryOf returns, for example, "expires in 20 days, on 2027-01-13".
func expiryOf(end, now time.Time) string {
	date := end.UTC().Format(time.DateOnly)
	if end.Before(now) {
		return fmt.Sprintf("expired %s ago, on %s", inWords(now.Sub(end)), date)
	}
	return fmt.Sprintf("expires in %s, on %s", inWords(end.Sub(now)), date)
}

func inWords(span time.Duration) string {
	const day = 24 * time.Hour
	unit, name := time.Minute, "minute"
	switch {
	case span >= 2*day:
		unit, name = day, "day"
	case span >= 2*time.Hour:
		unit, name = time.Hour, "hour"
	}
	count := span.Round(unit) / unit
	if count != 1 {
		name += "s"
	}
	return fmt.Sprintf("%d %s", count, name)
}
