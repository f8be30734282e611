package accesstoken_test

import (
	"context"
	"fmt"
	"log"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/accesstoken"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
)

// A guard for encrypted JWTs, set up from the server's metadata.
func ExampleNewJWTValidator() {
	server := testauth.New() // stands in for your authorization server
	defer server.Close()
	ctx := context.Background()

	metadata, err := accesstoken.Discover(ctx, server.Client(), server.URL)
	if err != nil {
		log.Fatal(err)
	}
	validator, err := accesstoken.NewJWTValidator(accesstoken.JWTConfig{
		Issuer:         metadata.Issuer,
		Audience:       "sip:example.com",
		JWKSURL:        metadata.JWKSURL,
		DecryptionKeys: []accesstoken.DecryptionKey{{Key: server.DecryptionKey}},
		HTTPClient:     server.Client(),
	})
	if err != nil {
		log.Fatal(err)
	}
	guard, err := siptrust.NewGuard(siptrust.GuardConfig{
		Realm: "example.com", AuthzServer: metadata.Issuer, Scopes: []string{"register"}, Validator: validator,
	})
	if err != nil {
		log.Fatal(err)
	}

	grant, err := guard.Check(ctx, []string{"Bearer " + server.JWT(server.Claims("register"))})
	fmt.Println(grant.Claims.Subject, err)
	// Output: sip:alice@example.com <nil>
}

func ExampleNewIntrospector() {
	server := testauth.New() // stands in for your authorization server
	defer server.Close()

	validator, err := accesstoken.NewIntrospector(accesstoken.IntrospectionConfig{
		URL:          server.URL + "/introspect",
		ClientID:     testauth.ClientID,
		ClientSecret: testauth.ClientSecret,
		Audience:     "sip:example.com",
		HTTPClient:   server.Client(),
	})
	if err != nil {
		log.Fatal(err)
	}
	_, err = validator.ValidateToken(context.Background(), "a-revoked-token")
	fmt.Println(err)
	// Output: siptrust: invalid access token: the authorization server says that it is not active
}
