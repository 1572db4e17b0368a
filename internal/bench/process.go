package bench

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/server"
)

// process is something to measure: a child, or the server of Options.Server.
type process struct {
	pid   int // 0 if not known
	udp   netip.AddrPort
	addrs server.Addrs
	trust transport.Trust
	echo  bool

	// Of a child only.
	cmd     *exec.Cmd
	orders  io.WriteCloser
	answers *json.Decoder
	stderr  bytes.Buffer
	state   string // a folder to remove
}

// openServer starts a server with an empty table, or returns the given one.
func (r *run) openServer() (*process, error) {
	if r.Server.IsValid() {
		if r.ServerPID != 0 {
			if _, _, err := readUsage(r.ServerPID); err != nil {
				return nil, fmt.Errorf("--server-pid %d: %w", r.ServerPID, err)
			}
		}
		same, quic := []netip.AddrPort{r.Server}, []netip.AddrPort{netip.AddrPortFrom(r.Server.Addr(), r.QUICPort)}
		return &process{pid: r.ServerPID, udp: r.Server, trust: r.QUICTrust, addrs: server.Addrs{TCP: same, SCTP: same, QUIC: quic}}, nil
	}
	o := r.order(roleServer)
	if r.State {
		var err error
		if o.State, err = os.MkdirTemp("", "lispms-bench-"); err != nil {
			return nil, err
		}
	}
	return r.spawn(o, r.ServerCores)
}

func (r *run) order(role string) order {
	return order{
		Role: role, CPUs: r.serverCPUs, Kinds: r.kinds(), Prefix: r.Prefix,
		KeyID: r.KeyID, Algorithm: r.Algorithm, Secret: r.Secret, PubSubSecret: r.PubSubSecret,
	}
}

// kinds lists the transports that the ETRs take in turn, with 0 for UDP.
func (r *run) kinds() []transport.Kind {
	if r.Transport != "mixed" {
		kind, _ := transport.ParseKind(r.Transport)
		return []transport.Kind{kind}
	}
	kinds := []transport.Kind{0, transport.TCP, transport.QUIC}
	if transport.Check(transport.SCTP, transport.Options{}) == nil {
		kinds = append(kinds, transport.SCTP)
	}
	return kinds
}

func (r *run) spawn(o order, cores int) (p *process, err error) {
	p = &process{cmd: exec.CommandContext(r.ctx, r.Child[0], r.Child[1:]...), state: o.State, echo: o.Role == roleEcho}
	p.cmd.Env, p.cmd.Stderr = append(os.Environ(), "GOMAXPROCS="+strconv.Itoa(cores)), &p.stderr
	var out io.Reader
	if p.orders, err = p.cmd.StdinPipe(); err == nil {
		out, err = p.cmd.StdoutPipe()
	}
	if err == nil {
		err = p.cmd.Start()
	}
	if err != nil {
		_ = os.RemoveAll(p.state)
		return nil, fmt.Errorf("starting the %s: %w", o.Role, err)
	}
	p.pid, p.answers = p.cmd.Process.Pid, json.NewDecoder(out)
	if p.addrs, err = p.tell(o); err != nil {
		return nil, fmt.Errorf("starting the %s: %w", o.Role, err)
	}
	if len(p.addrs.UDP) > 0 {
		p.udp, p.trust.Fingerprints = p.addrs.UDP[0], []string{p.addrs.QUICFingerprint}
	}
	return p, nil
}

// tell gives a child an order and waits until that is done. An error ends the child.
func (p *process) tell(o order) (addrs server.Addrs, err error) {
	if err = json.NewEncoder(p.orders).Encode(o); err == nil {
		err = p.answers.Decode(&addrs)
	}
	if err != nil {
		err = cmp.Or(p.stop(), err)
	}
	return addrs, err
}

// profile has a child write its CPU profile under the phase's name from now on.
func (r *run) profile(p *process) error {
	if r.ProfileDir == "" || p.cmd == nil || r.phase == setupPhase {
		return nil
	}
	if err := os.MkdirAll(r.ProfileDir, 0o777); err != nil {
		return err
	}
	_, err := p.tell(order{Profile: filepath.Join(r.ProfileDir, r.phase+".pprof")})
	return err
}

// stop ends a child, and returns what it had to complain of. It may be repeated.
func (p *process) stop() error {
	cmd := p.cmd
	if cmd == nil {
		return nil
	}
	p.cmd = nil
	defer os.RemoveAll(p.state)
	p.orders.Close()
	defer time.AfterFunc(10*time.Second, func() { _ = cmd.Process.Kill() }).Stop()
	if err := cmd.Wait(); err != nil {
		return fmt.Errorf("the child process failed (%w): %s", err, strings.TrimPrefix(strings.TrimSpace(p.stderr.String()), "lispms: "))
	}
	return nil
}

// end is stop, to be deferred. A child's failure explains any other error.
func (p *process) end(err *error) { *err = cmp.Or(p.stop(), *err) }
