package integration

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/lispms/lispms/internal/testenv"
)

// fabric is an etcd of the test's own, on a loopback network of its own. The
// ports there are fixed, so that whatever is killed can come back where it was.
type fabric struct {
	t       testing.TB
	network [2]byte
	scheme  string
	members []*process
	args    [][]string
	client  *clientv3.Client

	peerValves []*valve // after partMembers
}

const etcdPort, peerPort, nodePort = 23790, 23800, 24342

func (f *fabric) addr(host int, port uint16) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, f.network[0], f.network[1], byte(host)}), port)
}

func (f *fabric) member(i int) netip.AddrPort { return f.addr(101+i, etcdPort) }

func newFabric(t testing.TB, members int, flags ...string) *fabric {
	t.Helper()
	f := planFabric(t)
	f.startEtcd(members, nil, flags...)
	return f
}

func planFabric(t testing.TB) *fabric {
	t.Helper()
	testenv.Tool(t, "etcd")
	f := &fabric{t: t, network: [2]byte{byte(100 + rand.N(150)), byte(rand.N(256))}, scheme: "http"}
	claim, err := net.Listen("tcp", f.addr(254, etcdPort).String())
	if errors.Is(err, syscall.EADDRINUSE) {
		return planFabric(t) // Another test drew the same network.
	} else if err != nil {
		testenv.Missing(t, fmt.Sprintf("all of 127.0.0.0/8 on loopback (%v)", err))
	}
	t.Cleanup(func() { claim.Close() })
	return f
}

func (f *fabric) startEtcd(members int, secure *tls.Config, flags ...string) {
	f.t.Helper()
	var peers, endpoints []string
	for i := range members {
		peer, endpoint := "http://"+f.addr(101+i, peerPort).String(), f.scheme+"://"+f.member(i).String()
		advertised := peer
		if f.peerValves != nil {
			advertised = "http://" + f.peerValves[i].endpoints[0]
		}
		peers, endpoints = append(peers, fmt.Sprintf("m%d=%s", i, advertised)), append(endpoints, endpoint)
		f.args = append(f.args, append([]string{
			"--name", fmt.Sprint("m", i), "--data-dir", f.t.TempDir() + "/data", "--logger", "zap", "--log-level", "error",
			"--listen-peer-urls", peer, "--initial-advertise-peer-urls", advertised,
			"--listen-client-urls", endpoint, "--advertise-client-urls", endpoint,
		}, flags...))
	}
	f.members = make([]*process, members)
	for i := range members {
		f.args[i] = append(f.args[i], "--initial-cluster", strings.Join(peers, ","))
		f.startMember(i)
	}
	var err error
	if f.client, err = clientv3.New(clientv3.Config{Endpoints: endpoints, TLS: secure, Logger: zap.NewNop()}); err != nil {
		f.t.Fatal(err)
	}
	f.t.Cleanup(func() { f.client.Close() })
	f.do(clientv3.OpGet("nothing"))
}

func (f *fabric) startMember(i int) {
	f.members[i] = startCommand(f.t, exec.Command("etcd", f.args[i]...))
}

// retry repeats a request to etcd until it succeeds.
func (f *fabric) retry(request func(context.Context) error) {
	f.t.Helper()
	eventually(f.t, func() error {
		ctx, cancel := context.WithTimeout(f.t.Context(), 5*time.Second)
		defer cancel()
		return request(ctx)
	})
}

func (f *fabric) do(op clientv3.Op) (answer clientv3.OpResponse) {
	f.t.Helper()
	f.retry(func(ctx context.Context) (err error) {
		answer, err = f.client.Do(ctx, op)
		return err
	})
	return answer
}

func (f *fabric) compact() {
	f.t.Helper()
	f.retry(func(ctx context.Context) error {
		_, err := f.client.Compact(ctx, f.do(clientv3.OpPut("elsewhere", "")).Put().Header.Revision)
		return err
	})
}

func (f *fabric) waitForKeys(want int) {
	f.t.Helper()
	eventually(f.t, func() error {
		if got := f.do(clientv3.OpGet("/lispms/v1/reg/", clientv3.WithPrefix(), clientv3.WithCountOnly())).Get().Count; got != int64(want) {
			return fmt.Errorf("etcd has %d registrations, want %d", got, want)
		}
		return nil
	})
}
