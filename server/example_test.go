package server_test

import (
	"context"
	"fmt"
	"log"

	"github.com/lispms/lispms/server"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

func Example() {
	config := server.DefaultConfig()
	config.Listen = server.Listen{UDP: []string{"127.0.0.1:0"}, TCP: []string{"127.0.0.1:0"}}
	config.Admin.Listen = ""
	config.Sites = []server.Site{{
		Name:     "campus",
		Keys:     []server.Key{{Secret: "s3cret"}},
		Prefixes: []server.SitePrefix{{Prefix: wire.MustParseEID("10.0.0.0/8"), MoreSpecifics: true}},
	}}
	s, err := server.New(config)
	if err != nil {
		log.Fatal(err)
	}
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		defer stop()
		<-s.Ready()
		answer, err := xtr.Resolve(ctx, s.Addrs().UDP[0], wire.MustParseEID("10.1.0.7"), xtr.ResolveOptions{})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(answer.Mappings[0].EID, answer.Mappings[0].Action)
	}()
	if err := s.Run(ctx); err != nil {
		log.Fatal(err)
	}
	// Output: 10.0.0.0/8 natively-forward
}
