!> Multiple shooting: each experiment is cut into segments that start at the data, and a rising penalty draws them
!> together.
module dynowrap_fit_segments
   use dynowrap_fit_experiment, only: experiment_t, values_of
   use dynowrap_fit_objective, only: linearisation_t, objective_t
   use dynowrap_fit_response, only: response_t
   use dynowrap_fit_search, only: point_t, search_t, route_multiple_shooting, start_tolerance, usual_iterations
   use dynowrap_fit_starts, only: nearest_to_data, with_measured_x0
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: cut_at

   !> The normal equations are dense, so the nodes of all experiments together have at most so many states.
   integer, parameter :: most_node_states = 400, most_segments = 64
   !> A mismatch at a node first weighs as much as an equal misfit in the data. These multiply that weight in turn:
   !> slack segments follow the data whatever the parameters, and steps of ten keep each minimum near the last.
   real(wp), parameter :: loose_factors(3) = [0.3_wp, 10.0_wp, 10.0_wp], tight_factors(3) = 10
   !> A guess that is off by more is left to `rescale_guess`, and one that fits nearly as well as a slower one stays.
   integer, parameter :: slower_decades = 3
   real(wp), parameter :: clearly_better = 0.5_wp
   real(wp), parameter :: widest_gap = 1e-6_wp  !! Between segments that count as joined, as a share of the state.
   real(wp), parameter :: settled = 1e-3_wp  !! The share by which the last rise of the weight may raise the cost.
   real(wp), parameter :: runaway = 10  !! A segment that misses the data by so many sizes tells nothing of the rest.

   !> The fit in segments. Its unknowns are the fit's own, then the states at each node.
   type, public :: chain_t
      type(objective_t) :: objective
      type(point_t) :: point  !! Its cost is infinite if there are no segments.
      logical, private :: tried = .false.
   contains
      procedure :: join_loosely, join
   end type chain_t
contains
   !> Segments that nearly meet. Joining them fully can only raise their cost.
   recursive subroutine join_loosely(self, search)
      class(chain_t), intent(inout) :: self
      type(search_t), intent(inout) :: search
      real(wp), allocatable :: cuts(:), nodes(:, :)
      integer :: i, segments

      associate (own => search%objective, n => search%objective%simulator%description%n_states)
         segments = min(most_node_states/max(n*size(own%experiments), 1), most_segments)
         if (self%tried .or. segments < 2 .or. n == 0 .or. search%interruption /= status_ok) return
         self%tried = .true.
         self%objective = own%sibling(own%experiments)
         self%objective%recipe%stiffness = merge(own%signal/sqrt(real(own%measurements(), wp)), 1.0_wp, own%signal > 0)
         self%point = point_t(with_measured_x0(search), route=route_multiple_shooting)
         do i = 1, size(own%experiments)
            call start_at_the_data(search, own%experiments(i), segments, cuts, nodes)
            call cut_at(self%objective, i, cuts, nodes, self%point%x)
         end do
      end associate
      call slow_down(self, search)
      do i = 1, size(loose_factors)
         self%objective%recipe%stiffness = loose_factors(i)*self%objective%recipe%stiffness
         call search%descend(self%point, usual_iterations/2, start_tolerance, self%objective)
         if (self%point%cost == infinity) return
      end do
   end subroutine join_loosely

   !> A model that is far too fast comes to rest within each segment, and then its slopes point to ever faster ones.
   !> So the parameters first shrink by the power of ten that fits best.
   recursive subroutine slow_down(self, search)
      type(chain_t), intent(inout) :: self
      type(search_t), intent(inout) :: search
      type(point_t) :: trial
      integer :: k

      trial = self%point
      do k = 0, slower_decades
         call search%descend(trial, 0, start_tolerance, self%objective)
         if (trial%cost < clearly_better*self%point%cost) self%point = trial
         associate (x => trial%x(:size(search%guess)), unknowns => search%objective%unknowns)
            where (unknowns%is_parameter) x = min(max(x/10, unknowns%lower), unknowns%upper)
         end associate
      end do
   end subroutine slow_down

   !> Find the minimum at which the segments meet, also under a tighter integration. It is `local`, if there is one.
   recursive subroutine join(self, search, local, joined)
      class(chain_t), intent(inout) :: self
      type(search_t), intent(inout) :: search
      type(linearisation_t), intent(out) :: local
      logical, intent(out) :: joined
      real(wp) :: cost, stiffness
      integer :: i, k

      joined = .false.
      associate (objective => self%objective, point => self%point)
         do k = 1, size(tight_factors)
            stiffness = tight_factors(k)*objective%recipe%stiffness
            objective%recipe = search%asked%tighter()
            objective%recipe%stiffness = stiffness
            cost = point%cost
            call search%descend(point, usual_iterations, other=objective)
            if (point%status /= status_ok .or. point%cost > (1 + settled)*cost + search%noise()**2) cycle
            call objective%linearise(point%x, objective%recipe%tighter(), .true., search%monitor, local)
            call search%heed(local%status)
            if (local%status /= status_ok) return
            joined = all([(meet(objective%experiments(i), local%responses(i), point%x), i=1, size(local%responses))])
            if (joined) return
         end do
      end associate
   end subroutine join

   pure logical function meet(data, response, x)
      type(experiment_t), intent(in) :: data
      type(response_t), intent(in) :: response
      real(wp), intent(in) :: x(:)
      real(wp) :: start(size(data%node_sizes))
      integer :: k

      meet = .true.
      start = response%states(:size(start), 0, 0)
      do k = 1, size(data%cuts)
         associate (arrival => response%states(:size(start), 0, k), node => x(data%node_unknown(:, k)))
            meet = meet .and. all(abs(arrival - node) <= widest_gap*max(abs(start), abs(arrival)))
            start = node
         end associate
      end do
   end function meet

   !> Cut an experiment, and add the differential states at its nodes to the unknowns and to x.
   subroutine cut_at(objective, index, cuts, nodes, x)
      type(objective_t), intent(inout) :: objective
      integer, intent(in) :: index
      real(wp), intent(in) :: cuts(:), nodes(:, :)
      real(wp), allocatable, intent(inout) :: x(:)
      integer :: i

      if (size(cuts) == 0) return
      associate (data => objective%experiments(index))
         data%cuts = cuts
         data%node_unknown = reshape([(size(x) + i, i=1, size(nodes))], shape(nodes))
         data%node_sizes = maxval(abs(nodes), 2)
         where (data%node_sizes <= 0) data%node_sizes = merge(maxval(abs(nodes)), 1.0_wp, any(nodes /= 0))
         call objective%unknowns%add_free([(data%node_sizes, i=1, size(cuts))])
      end associate
      x = [x, reshape(nodes, [size(nodes)])]
   end subroutine cut_at

   !> Times of measurements at which to cut, and a state for each: what the guess leads to, moved to the data.
   recursive subroutine start_at_the_data(search, data, segments, cuts, nodes)
      type(search_t), intent(inout) :: search
      type(experiment_t), intent(in) :: data
      integer, intent(in) :: segments
      real(wp), allocatable, intent(out) :: cuts(:), nodes(:, :)
      real(wp), dimension(size(data%x0)) :: state, before, reached
      type(experiment_t) :: piece
      integer :: k, n, stride

      n = search%objective%simulator%description%n_states
      cuts = data%measured_times()
      cuts = pack(cuts, cuts > data%span(1))
      ! Where states are hidden, one measurement to a segment would leave them free.
      stride = max((size(cuts) - 1)/segments + 1, merge(2, 1, count(any(data%weights /= 0, 2)) < n))
      cuts = cuts(stride:size(cuts) - 1:stride)
      allocate (nodes(n, size(cuts)))
      state = values_of(data%x0, data%x0_unknown, search%guess)
      do k = 1, size(cuts)
         piece = data%between(merge(data%span(1), cuts(max(k - 1, 1)), k == 1), cuts(k))
         piece%x0 = state
         piece%x0_unknown = 0
         if (k > 1) piece%initial = 0
         before = state
         reached = end_of(search, piece, before)
         state = nearest_to_data(search, data, cuts(k), reached)
         associate (largest => maxval(merge(max(abs(before), abs(state)), 0.0_wp, state /= reached)))
            if (maxval(abs(state - reached)) > runaway*largest) state = nearest_to_data(search, data, cuts(k), before)
         end associate
         nodes(:, k) = state(:n)
      end do
   end subroutine start_at_the_data

   !> The state to which the guess leads, or `otherwise` if the integration fails.
   recursive function end_of(search, piece, otherwise) result(state)
      type(search_t), intent(inout) :: search
      type(experiment_t), intent(in) :: piece
      real(wp), intent(in) :: otherwise(:)
      real(wp) :: state(size(otherwise))
      type(response_t) :: response

      state = otherwise
      if (search%interruption /= status_ok) return
      associate (own => search%objective)
         call own%unknowns%move_to(search%guess)
         call own%simulator%respond(piece, own%unknowns, own%recipe%rough(), .false., search%monitor, response)
      end associate
      call search%heed(response%status)
      if (response%status == status_ok) state = response%states(:, 0, 1)
   end function end_of
end module dynowrap_fit_segments
