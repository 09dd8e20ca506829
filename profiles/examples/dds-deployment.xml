<?xml version="1.0" encoding="UTF-8"?>
<!-- Two ways to deploy dds-system.xml on hosts of shapes-topology.toml: the scenario Udp, and
     the scenario Ethernet. -->
<dds xmlns="http://www.omg.org/spec/DDS-XML">
  <node_library name="Nodes">
    <node name="host1">
      <ipv4_address>192.0.2.1</ipv4_address>
      <mac_address>02:00:00:00:00:01</mac_address>
    </node>
    <node name="host3">
      <ipv4_address>192.0.2.3</ipv4_address>
      <mac_address>02:00:00:00:00:03</mac_address>
    </node>
  </node_library>

  <deployment_library name="Udp">
    <deployment name="Source">
      <node node_ref="Nodes::host1"/>
      <application_list>
        <application name="App" application_ref="Applications::Source"/>
      </application_list>
      <configuration>
        <tsn>
          <tsn_talker name="Talker" stream_name="samples" datawriter_ref="App::Participant::Publisher::Writer">
            <data_frame_specification>
              <ipv4_tuple>
                <destination_ip_address>239.255.7.1</destination_ip_address>
                <protocol>17</protocol>
              </ipv4_tuple>
            </data_frame_specification>
            <traffic_specification>
              <periodicity><sec>0</sec><nanosec>2000000</nanosec></periodicity>
              <samples_per_period>2</samples_per_period>
              <max_bytes_per_sample>500</max_bytes_per_sample>
              <time_aware>
                <earliest_transmit_offset>0</earliest_transmit_offset>
                <latest_transmit_offset>1000000</latest_transmit_offset>
                <jitter>5000</jitter>
              </time_aware>
            </traffic_specification>
          </tsn_talker>
        </tsn>
      </configuration>
    </deployment>
    <deployment name="Sink">
      <node node_ref="Nodes::host3"/>
      <application_list>
        <application name="App" application_ref="Applications::Sink"/>
      </application_list>
      <configuration>
        <tsn>
          <tsn_listener name="Listener" stream_name="samples" datareader_ref="App::Participant::Subscriber::Reader">
            <network_requirements><max_latency>1500000</max_latency></network_requirements>
          </tsn_listener>
        </tsn>
      </configuration>
    </deployment>
  </deployment_library>

  <deployment_library name="Ethernet">
    <deployment name="Source">
      <node node_ref="Nodes::host1"/>
      <application_list>
        <application name="App" application_ref="Applications::Source"/>
      </application_list>
      <configuration>
        <tsn>
          <tsn_talker name="Talker" stream_name="samples" datawriter_ref="App::Participant::Publisher::Writer">
            <data_frame_specification>
              <mac_addresses>
                <destination_mac_address>01:00:5e:7f:07:01</destination_mac_address>
              </mac_addresses>
            </data_frame_specification>
            <traffic_specification>
              <periodicity><sec>0</sec><nanosec>2000000</nanosec></periodicity>
              <samples_per_period>2</samples_per_period>
              <max_bytes_per_sample>500</max_bytes_per_sample>
              <time_aware>
                <earliest_transmit_offset>0</earliest_transmit_offset>
                <latest_transmit_offset>1000000</latest_transmit_offset>
                <jitter>5000</jitter>
              </time_aware>
            </traffic_specification>
          </tsn_talker>
        </tsn>
      </configuration>
    </deployment>
    <deployment name="Sink">
      <node node_ref="Nodes::host3"/>
      <application_list>
        <application name="App" application_ref="Applications::Sink"/>
      </application_list>
      <configuration>
        <tsn>
          <tsn_listener name="Listener" stream_name="samples" datareader_ref="App::Participant::Subscriber::Reader">
            <network_requirements><max_latency>1500000</max_latency></network_requirements>
          </tsn_listener>
        </tsn>
      </configuration>
    </deployment>
  </deployment_library>
</dds>
