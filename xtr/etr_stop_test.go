package xtr_test

import (
	"strings"
	"testing"

	"github.com/lispms/lispms/xtr"
)

func wantStopped(t *testing.T, e *xtr.ETR) {
	t.Helper()
	for call, err := range map[string]error{"Add": e.Add(etrHost), "AddAll": e.AddAll(nil), "SetKey": e.SetKey(xtr.Key{Secret: "other"})} {
		if err == nil || !strings.Contains(err.Error(), "has stopped") {
			t.Errorf("%s: got %v", call, err)
		}
	}
}

func TestAStoppedETRTakesNothing(t *testing.T) {
	t.Parallel()
	_, silent := loopbackUDP(t)
	config := etrConfig(silent, "192.0.2.7")
	e := startETR(t, config)
	e.stop()
	wantStopped(t, e.ETR)

	config.Source, config.Port = append(config.Source, silent.Addr()), silent.Port()
	failed, err := xtr.NewETR(config)
	if err != nil || failed.Run(t.Context()) == nil {
		t.Fatalf("want Run alone to fail, on a taken port: %v", err)
	}
	wantStopped(t, failed)
}

func TestAWithdrawingETRTakesNothing(t *testing.T) {
	t.Parallel()
	s, e := startScripted(t, func(c *xtr.ETRConfig) { c.WithdrawOnExit = true })
	go e.stop()
	s.expect(17, 1) // The withdrawal, which Run waits to have answered.
	wantStopped(t, e.ETR)
}
