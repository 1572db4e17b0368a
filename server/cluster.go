package server

import (
	"context"
	"time"

	"github.com/lispms/lispms/internal/admin"
	"github.com/lispms/lispms/internal/cluster"
)

// joinCluster, if one is configured, returns once the table holds the other
// nodes' registrations, or etcd has been silent for some seconds.
func (r *run) joinCluster() (err error) {
	var node *cluster.Node
	admin.AddView(r.admin, "cluster", func(context.Context) (cluster.Status, error) { return node.Status(), nil })
	c := r.config.Cluster
	if len(c.Etcd) == 0 {
		return nil
	}
	config := cluster.Config{
		Endpoints: c.Etcd, Node: c.Node, Prefix: c.Prefix, Lease: c.Lease,
		Username: c.Username, Password: string(c.Password), CA: c.CA, Certificate: c.Certificate, Key: c.Key,
	}
	r.engine.Update(func(time.Time) {
		if node, err = cluster.New(config, r.engine.core.Table, r.engine, r.log); err == nil {
			r.engine.core.Follow(node)
		}
	})
	if err != nil {
		return err
	}
	r.admin.AddMetrics(node)
	r.group.Go(func() error {
		node.Run(r.ctx)
		return nil
	})
	return node.WaitLoaded()
}
