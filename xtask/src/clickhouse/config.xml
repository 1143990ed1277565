<clickhouse>
    <users_config>config.xml</users_config>
    <!-- Enough to create replicated tables, whose replica never becomes active. -->
    <zookeeper><implementation>testkeeper</implementation></zookeeper>
    <default_replica_path>/tables/{database}/{table}</default_replica_path>
    <default_replica_name>only</default_replica_name>
    <profiles>
        <default/>
        <writer>{profile}</writer>
        <reader><readonly>1</readonly></reader>
    </profiles>
    <users>
        <default><password/></default>
        <writer><password>{password}</password><profile>writer</profile></writer>
        <reader><password>{password}</password><profile>reader</profile></reader>
        <inserter>
            <password>{password}</password>
            <grants><query>GRANT INSERT, SELECT ON test*.*</query></grants>
        </inserter>
    </users>
</clickhouse>
