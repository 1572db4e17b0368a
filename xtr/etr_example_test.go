package xtr_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"

	"github.com/lispms/lispms/server"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

func ExampleETR() {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	mapServer, err := server.New(server.Config{
		Listen: server.Listen{UDP: []string{"127.0.0.1:0"}, TCP: []string{"127.0.0.1:0"}},
		Sites: []server.Site{{
			Name:     "campus",
			Keys:     []server.Key{{Secret: "s3cret"}},
			Prefixes: []server.SitePrefix{{Prefix: wire.MustParseEID("10.0.0.0/8"), MoreSpecifics: true}},
		}},
	})
	if err != nil {
		log.Fatal(err)
	}
	go func() {
		if err := mapServer.Run(ctx); err != nil {
			log.Fatal(err)
		}
	}()
	<-mapServer.Ready()

	etr, err := xtr.NewETR(xtr.ETRConfig{
		Servers: mapServer.Addrs().UDP,
		Key:     xtr.Key{Secret: "s3cret"},
		RLOCs:   []xtr.RLOC{{Addr: netip.MustParseAddr("192.0.2.7"), Priority: 1, Weight: 100}},
		OnEvent: func(event xtr.ETREvent) {
			if event.Kind == xtr.ETRRegistered {
				fmt.Println(event.EID, event.Kind)
				stop()
			}
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	if err := etr.Add(wire.MustParseEID("10.1.0.7")); err != nil {
		log.Fatal(err)
	}
	if err := etr.Run(ctx); err != nil {
		log.Fatal(err)
	}
	// Output: 10.1.0.7/32 registered
}
