package admin_test

import (
	"testing"

	"github.com/lispms/lispms/internal/admin"
	"github.com/lispms/lispms/internal/admin/admintest"
	"github.com/lispms/lispms/internal/testenv"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

func TestRestoredRegistrationsClaimNoTransport(t *testing.T) {
	t.Parallel()
	config := admintest.Config()
	config.State.Dir = t.TempDir()
	r := start(t, config)
	r.ETR(1, "10.1.0.1")
	r.Register(2, 0, admintest.Secret, "10.1.0.2", "192.0.2.2")
	r.explains("10.1.0.2", "over UDP")
	r.Stop()

	r = start(t, config)
	for _, eid := range []string{"10.1.0.1", "10.1.0.2"} {
		if got := get[admin.Listing[admin.Registration]](r, "registrations?eid="+eid).Items[0].Transport; got != "unknown" {
			t.Fatalf("%s came over %q", eid, got)
		}
		r.explains(eid, "s ago; no session with this server holds it (the ETR has lost one, or the server has restarted); this expires")
	}
}

func TestExplainNamesAWrongPubSubKey(t *testing.T) {
	t.Parallel()
	r := start(t, admintest.Config())
	s, err := xtr.NewSubscriber(xtr.SubscriberConfig{Servers: r.UDP, Key: xtr.Key{Secret: "wrong"}})
	if err != nil {
		t.Fatal(err)
	}
	testenv.Run(t, s.Run)
	if eid := wire.MustParseEID("10.0.0.0/8"); s.Subscribe(eid) != nil || s.Wait(t.Context(), eid) == nil {
		t.Fatal("want the key to be found wrong")
	}
	r.explains("127.0.0.1", "wrong PubSub key")
}
