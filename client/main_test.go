package client_test

import (
	"flag"
	"log"
	"os"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/client"
)

// The examples write to an empty cluster, which the integration tests start and
// name here. It is not TIDELOG_ADDR, which may name one that matters.
var exampleAddrs = os.Getenv("TIDELOG_EXAMPLE_ADDRS")

var addrs = strings.Split(exampleAddrs, ",")

func TestMain(m *testing.M) {
	if exampleAddrs == "" {
		check(flag.Set("test.skip", "^Example"))
	}
	m.Run()
}

func connect() *client.Client {
	c, err := client.New(client.Options{Addrs: addrs})
	check(err)
	return c
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}
