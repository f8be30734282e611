package sipdns_test

import (
	"context"
	"fmt"
	"log"
	"net"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipdns"
	"github.com/siptrust/siptrust/internal/testbed/testdns"
)

func Example() {
	server, stop, err := testdns.Listen(testdns.Zone{
		"_sips._tcp.example.com.": {SRV: []net.SRV{{Target: "sip1.example.com.", Port: 5061}}},
		"sip1.example.com.":       {Addrs: []string{"127.0.0.1"}},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer stop()

	// Make one resolver for the whole program. With no Servers it asks the system's.
	resolver, err := sipdns.New(sipdns.Config{Servers: []string{server}})
	if err != nil {
		log.Fatal(err)
	}
	for target, err := range (siptrust.Locator{Resolver: resolver}).Targets(context.Background(), "sips:example.com") {
		fmt.Println(target.Transport, target.Addr, target.Domain, err)
	}
	// Output: TLS 127.0.0.1:5061 example.com <nil>
}
