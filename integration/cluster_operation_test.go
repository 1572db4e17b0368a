package integration

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/lispms/lispms/internal/cluster"
	"github.com/lispms/lispms/wire"
)

func TestClusterStartsWithoutEtcdAndRefillsAnEmptyOne(t *testing.T) {
	t.Parallel()
	f := newFabric(t, 1)
	a := f.node(1, "")
	a.router(1).connect().register("10.0.0.1")
	f.waitForKeys(1)
	f.members[0].kill()
	b := f.node(2, "")
	b.waitForState(cluster.Degraded, "")
	two := b.router(2)
	two.registerUDP(two.mapRegister(1440, "10.0.0.2"))
	two.waitForMapping("10.0.0.2", "192.0.2.2")

	if err := os.RemoveAll(f.args[0][3]); err != nil {
		t.Fatal(err)
	}
	f.startMember(0)
	waitForTables(t, whereabouts{clusterHost(1): "192.0.2.1", clusterHost(2): "192.0.2.2"}, a, b)
}

func TestClusterReportsOtherSitesDamagedKeysAndATakenName(t *testing.T) {
	t.Parallel()
	f := newFabric(t, 1)
	f.do(clientv3.OpPut("/lispms/v1/reg/junk", "junk"))
	a := f.node(1, "")
	b := f.node(2, "sites: [{name: other, keys: [{id: 0, secret: x}], prefixes: [{prefix: 172.16.0.0/12}]}]")
	a.waitFor("sites differ", "ms-2")
	a.waitForMetric(1, "lispms_cluster_nodes_with_other_sites")
	wantContains(t, succeed(t, "show", "cluster", "--admin", a.admin.String()), "healthy", "ms-1", "ms-2", "differ")
	b.reload(strings.Split(b.yaml, "sites:")[0])
	eventually(t, func() error {
		if a.metric("lispms_cluster_nodes_with_other_sites")+b.metric("lispms_cluster_nodes_with_other_sites") > 0 {
			return errors.New("the sites still differ after the reload")
		}
		return nil
	})

	// The key of 10.0.0.1 from xTR-ID 1, which its owner mends.
	const key = "/lispms/v1/reg/00000000010a00000120/00000000000000000000000000000001"
	a.router(1).connect().register("10.0.0.1")
	f.waitForKeys(2)
	if f.do(clientv3.OpPut(key, "junk", clientv3.WithPrevKV())).Put().PrevKv == nil {
		t.Fatalf("etcd did not have %s", key)
	}
	b.waitForMetric(2, "lispms_cluster_damaged_keys_total")
	want := whereabouts{clusterHost(1): "192.0.2.1"}
	waitForTables(t, want, a, b)

	twin := f.nodeWith(3, fmt.Sprintf("node: ms-1, etcd: [%s]", f.member(0)), "")
	twin.waitForState(cluster.Duplicate, "cluster.node")
	a.waitForMetric(1, "lispms_cluster_name_clashes_total")
	a.waitForState(cluster.Healthy, "")
	waitForTables(t, want, a, b, twin)
	a.stop()
	twin.waitForState(cluster.Healthy, "")
	waitForTables(t, want, b, twin)
}

func TestClusterNamesTheQuotaAlarmAndRecovers(t *testing.T) {
	t.Parallel()
	f := newFabric(t, 1, "--quota-backend-bytes", "2000000")
	a, b := f.node(1, ""), f.node(2, "")
	f.retry(func(ctx context.Context) error {
		if _, err := f.client.Put(ctx, "ballast", strings.Repeat("x", 1<<19)); !errors.Is(err, rpctypes.ErrNoSpace) {
			return fmt.Errorf("etcd is not full: %w", err)
		}
		return nil
	})
	a.router(1).connect().register("10.0.0.1")
	a.waitForState(cluster.Degraded, "NOSPACE")

	f.retry(func(ctx context.Context) error {
		deleted, err := f.client.Delete(ctx, "ballast")
		if err == nil && deleted.Deleted > 0 {
			_, err = f.client.Compact(ctx, deleted.Header.Revision, clientv3.WithCompactPhysical())
		}
		if err == nil {
			_, err = f.client.Defragment(ctx, f.member(0).String())
		}
		if err == nil {
			_, err = f.client.AlarmDisarm(ctx, &clientv3.AlarmMember{})
		}
		return err
	})
	waitForTables(t, whereabouts{clusterHost(1): "192.0.2.1"}, a, b)
	a.waitForState(cluster.Healthy, "")
}

// selfSigned writes a certificate for either end that is its own authority.
func selfSigned(t *testing.T, ip net.IP) (certificate, key string, config *tls.Config) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{ip}, IsCA: true, BasicConstraintsValid: true}
	template.Subject.Organization = []string{"test"}
	der, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	keyDER, keyErr := x509.MarshalPKCS8PrivateKey(private)
	if err != nil || keyErr != nil {
		t.Fatal(err, keyErr)
	}
	text := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	config = &tls.Config{RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}}
	config.RootCAs.AppendCertsFromPEM(text)
	return writeFile(t, filepath.Join(t.TempDir(), "certificate.pem"), string(text)),
		writeFile(t, filepath.Join(t.TempDir(), "key.pem"), string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))), config
}

func TestClusterWithTLSAndCredentials(t *testing.T) {
	t.Parallel()
	const password = "pa55word"
	f := planFabric(t)
	certificate, key, secure := selfSigned(t, f.member(0).Addr().AsSlice())
	f.scheme = "https"
	f.startEtcd(1, secure, "--cert-file", certificate, "--key-file", key, "--client-cert-auth", "--trusted-ca-file", certificate, "--bcrypt-cost", "4")
	ctx, c := t.Context(), f.client
	must := func(_ any, err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	for _, name := range []string{"root", "lispms"} {
		must(c.RoleAdd(ctx, name))
		must(c.UserAdd(ctx, name, password))
		must(c.UserGrantRole(ctx, name, name))
	}
	must(c.RoleGrantPermission(ctx, "lispms", "/lispms/", "/lispms0", clientv3.PermissionType(clientv3.PermReadWrite)))
	must(c.AuthEnable(ctx))
	join := func(n int, ca, password string) *node {
		return f.nodeWith(n, fmt.Sprintf("node: ms-%d, etcd: [%s], ca: %s, certificate: %s, key: %s, username: lispms, password: %s",
			n, f.member(0), ca, certificate, key, password), "")
	}
	a, b := join(1, certificate, password), join(2, certificate, password)
	etr := a.router(1).connect()
	etr.register("10.0.0.1")
	waitForTables(t, whereabouts{clusterHost(1): "192.0.2.1"}, a, b)

	// A restart of etcd forgets the tokens.
	f.members[0].kill()
	f.startMember(0)
	withdrawOnSession(etr, "10.0.0.1")
	waitForTables(t, whereabouts{}, a, b)

	wrong := join(3, certificate, "not-"+password)
	wrong.waitForState(cluster.Degraded, "authentication failed")
	otherCA, _, _ := selfSigned(t, net.IPv4(192, 0, 2, 1))
	join(4, otherCA, password).waitForState(cluster.Degraded, "certificate")
	if text := wrong.stderr.String() + a.stderr.String() + wrong.get("/api/v1/cluster"); strings.Contains(text, password) {
		t.Errorf("the password shows in:\n%s", text)
	}
}

func TestClusterRefusesANewerFormat(t *testing.T) {
	t.Parallel()
	f := newFabric(t, 1)
	a := f.node(1, "")
	etr := a.router(1).connect()
	etr.register("10.0.0.1")
	f.waitForKeys(1)
	var got []string
	for _, kv := range f.do(clientv3.OpGet("/", clientv3.WithPrefix())).Get().Kvs {
		got = append(got, string(kv.Key))
	}
	wantKeys := []string{"/lispms/format", "/lispms/v1/marks/ms-1", "/lispms/v1/nodes/ms-1", "/lispms/v1/reg/00000000010a00000120/00000000000000000000000000000001"}
	if !slices.Equal(got, wantKeys) {
		t.Fatalf("etcd has %q, want %q", got, wantKeys)
	}
	if was := f.do(clientv3.OpPut("/lispms/format", "2", clientv3.WithPrevKV())).Put().PrevKv.Value; string(was) != "1" {
		t.Fatalf("the format was %q", was)
	}

	const reason = `format "2"`
	etr.register("10.0.0.2")
	a.waitForState(cluster.Degraded, reason)
	etr.waitForMapping("10.0.0.2", "192.0.2.1")
	f.waitForKeys(1)
	a.stop()
	a.waitFor("stopping with changes that etcd does not have", `"changes":1`)
	_, stderr, status := run(t, "serve", "--config", a.config)
	if wantContains(t, stderr, "a newer lispms", "cluster.prefix"); status == 0 {
		t.Error("exit status 0")
	}
}

// That is also several of the pages in which etcd is read.
func TestClusterCatchesUpOnMoreChangesThanItRemembers(t *testing.T) {
	t.Parallel()
	f := newFabric(t, 1)
	a := f.node(1, "")
	hosts := make([]wire.EID, 140_000)
	for i := range hosts {
		hosts[i] = clusterHost(i)
	}
	a.cut()
	if err := f.edge(1, nil, 1).AddAll(hosts); err != nil {
		t.Fatal(err)
	}
	a.waitForMetric(float64(len(hosts)), "lispms_prefixes ")
	if s := a.status(); !s.Overflowed || s.Pending != 1<<17 {
		t.Errorf("while cut off: %+v", s)
	}
	a.mend()
	a.waitUntilWritten()
	if got := f.node(2, "").metric("lispms_prefixes "); got != float64(len(hosts)) {
		t.Errorf("a new node is ready with %v hosts of %d", got, len(hosts))
	}
}
