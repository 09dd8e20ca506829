<?xml version="1.0" encoding="UTF-8"?>
<!-- A system design for Cyclone DDS's ddsperf, run with -u: one writer and one reader of its
     data topic. dds-deployment.xml puts them on hosts. -->
<dds xmlns="http://www.omg.org/spec/DDS-XML">
  <types>
    <struct name="KeyedSeq">
      <member name="seq" type="uint32"/>
      <member name="keyval" type="uint32" key="true"/>
      <member name="baggage" type="byte" sequenceMaxLength="400"/>
    </struct>
  </types>

  <qos_library name="Qos">
    <qos_profile name="Cyclic">
      <datawriter_qos>
        <reliability><kind>BEST_EFFORT_RELIABILITY_QOS</kind></reliability>
        <resource_limits><max_instances>1</max_instances></resource_limits>
      </datawriter_qos>
    </qos_profile>
  </qos_library>

  <domain_library name="Domains">
    <domain name="Plant" domain_id="0">
      <register_type name="Sample" type_ref="KeyedSeq"/>
      <topic name="DDSPerfUDataKS" register_type_ref="Sample"/>
    </domain>
  </domain_library>

  <application_library name="Applications">
    <application name="Source">
      <domain_participant name="Participant" domain_ref="Domains::Plant">
        <publisher name="Publisher">
          <data_writer name="Writer" topic_ref="DDSPerfUDataKS">
            <datawriter_qos base_name="Qos::Cyclic"/>
          </data_writer>
        </publisher>
      </domain_participant>
    </application>
    <application name="Sink">
      <domain_participant name="Participant" domain_ref="Domains::Plant">
        <subscriber name="Subscriber">
          <data_reader name="Reader" topic_ref="DDSPerfUDataKS"/>
        </subscriber>
      </domain_participant>
    </application>
  </application_library>
</dds>
