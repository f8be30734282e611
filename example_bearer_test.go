package siptrust_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"slices"

	"github.com/siptrust/siptrust"
)

// validator stands in for one from package accesstoken.
type validator map[string]siptrust.Claims

func (v validator) ValidateToken(_ context.Context, token string) (siptrust.Claims, error) {
	claims, ok := v[token]
	if !ok {
		return claims, siptrust.ErrInvalidToken
	}
	return claims, nil
}

var tokens = validator{"alices-token": {Subject: "sip:alice@example.com", Scopes: []string{"register", "call"}}}

// A client answers a 401.
func ExampleChallengeChooser() {
	trusted, err := siptrust.NewTrustedServers("https://as.example.com")
	if err != nil {
		log.Fatal(err)
	}
	chooser := siptrust.ChallengeChooser{Schemes: []string{"Bearer", "Digest"}, Trusted: trusted}

	wwwAuthenticate := []string{
		`Digest realm="example.com", nonce="x"`,
		`Bearer realm="example.com", scope="register", authz_server="https://as.example.com/"`,
	}
	chosen, _, err := chooser.Choose(wwwAuthenticate, nil)
	if err != nil {
		log.Fatal(err)
	}
	for _, c := range chosen {
		if c.Scheme != "Bearer" {
			continue // give c.Raw to your stack's Digest code
		}
		fmt.Printf("ask %s for scope %q\n", c.Bearer.AuthzServer, c.Bearer.Scope)
		token := "alices-token" // from golang.org/x/oauth2

		value, err := siptrust.Credentials{Token: token}.HeaderValue()
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s: %s\n", c.AnswerHeader, value)
	}
	// Output:
	// ask https://as.example.com for scope "register"
	// Authorization: Bearer alices-token
}

// A registrar checks the token, and then that its owner is the address being
// registered.
func ExampleGuard_registrar() {
	guard, err := siptrust.NewGuard(siptrust.GuardConfig{
		Realm: "example.com", AuthzServer: "https://as.example.com", Scopes: []string{"register"}, Validator: tokens,
	})
	if err != nil {
		log.Fatal(err)
	}
	register := func(to string, authorization ...string) {
		grant, err := guard.Check(context.Background(), authorization)
		if challenge, ok := errors.AsType[*siptrust.ChallengeError](err); ok {
			fmt.Printf("%d, with %s: %s\n", challenge.Status, challenge.Header, challenge.Value)
		} else if err != nil {
			fmt.Println(503)
		} else if !siptrust.EqualAOR(grant.Claims.Subject, to) {
			fmt.Println(403)
		} else {
			fmt.Println(200)
		}
	}
	register("<sip:alice@example.com>")
	register("<sip:alice@example.com>", "Bearer alices-token")
	register("<sip:bob@example.com>", "Bearer alices-token")
	// Output:
	// 401, with WWW-Authenticate: Bearer realm="example.com", scope="register", authz_server="https://as.example.com"
	// 200
	// 403
}

// A proxy finds its own token among others, and removes it before forwarding.
func ExampleGuard_proxy() {
	guard, err := siptrust.NewGuard(siptrust.GuardConfig{
		Role: siptrust.RoleProxy, Realm: "example.com", AuthzServer: "https://as.example.com", Validator: tokens,
	})
	if err != nil {
		log.Fatal(err)
	}
	_, err = guard.Check(context.Background(), nil)
	fmt.Println(err)

	values := []string{`Bearer another, realm="example.net"`, `Bearer alices-token, realm="example.com"`}
	grant, err := guard.Check(context.Background(), values)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(guard.CredentialsHeader(), slices.Delete(values, grant.Index, grant.Index+1))
	// Output:
	// siptrust: no Bearer credentials (answer 407)
	// Proxy-Authorization [Bearer another, realm="example.net"]
}
