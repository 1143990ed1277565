<clickhouse>
    <users_config>config.xml</users_config>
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
