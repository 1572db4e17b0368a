package server

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"
)

// Reload applies a copy of a new configuration whole, or returns why not and
// changes nothing. It names any changed setting that needs a restart. Logger and
// Source stay as they are. It fails before Ready, and after Run has ended.
func (s *Server) Reload(config Config) error {
	if err := config.Validate(); err != nil {
		return err
	}
	config = config.withDefaults()
	s.reloading.Lock()
	defer s.reloading.Unlock()
	if s.stopped {
		return errors.New("the server has stopped")
	}
	if !s.isReady() {
		return errors.New("the server is not running yet")
	}
	if fixed := needRestart(s.config, config); len(fixed) > 0 {
		return fmt.Errorf("changing %s needs a restart, so nothing was applied", strings.Join(fixed, ", "))
	}
	if err := s.certificates.prepare(config, s.log); err != nil {
		return err
	}
	next := coreConfig(config)
	s.engine.Update(func(now time.Time) {
		s.engine.queuedBytes = config.Limits.QueuedBytes
		s.engine.core.Reconfigure(now, next)
	})
	config.Logger, config.Source = s.config.Logger, s.config.Source
	s.config = config
	s.log.Info().Int("sites", len(config.Sites)).Msg("configuration reloaded")
	return nil
}

// needRestart names the settings that differ and are fixed at the start.
func needRestart(a, b Config) (names []string) {
	for _, setting := range []struct {
		name string
		same bool
	}{
		{"listen.udp", slices.Equal(a.Listen.UDP, b.Listen.UDP)},
		{"listen.tcp", slices.Equal(a.Listen.TCP, b.Listen.TCP)},
		{"listen.quic", slices.Equal(a.Listen.QUIC, b.Listen.QUIC)},
		{"listen.sctp", slices.Equal(a.Listen.SCTP, b.Listen.SCTP)},
		{"admin.listen", a.Admin.Listen == b.Admin.Listen},
		{"admin.token", a.Admin.Token == b.Admin.Token},
		{"admin.certificate", a.Admin.Certificate == b.Admin.Certificate && a.Admin.Key == b.Admin.Key},
		{"admin.pprof", a.Admin.Pprof == b.Admin.Pprof},
		{"state.dir", a.State == b.State},
		{"cluster", reflect.DeepEqual(a.Cluster, b.Cluster)},
		{"tcp.mss", a.TCP.MSS == b.TCP.MSS},
		{"tcp.keys", slices.Equal(a.TCP.Keys, b.TCP.Keys)},
		{"sctp.key", a.SCTP == b.SCTP},
		{"timers.dead-peer", a.Timers.DeadPeer == b.Timers.DeadPeer},
		{"limits.history", a.Limits.History == b.Limits.History},
	} {
		if !setting.same {
			names = append(names, setting.name)
		}
	}
	return names
}
