!> Lane steps of a traced model: each scheme is one tape, with its exact derivatives, that runs 16 steps at once.
module dynowrap_traced_steps
   use dynowrap_dense_curvature, only: dense_curvature_t
   use dynowrap_dispatch, only: lanes
   use dynowrap_explicit_step, only: write_dormand_prince, write_euler
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_lane_steps, only: lane_steps_t, radau_stages, scheme_discrete, scheme_explicit, scheme_radau, &
                                  step_shape_t
   use dynowrap_radau_step, only: write_radau
   use dynowrap_status, only: status_ok, status_too_large
   use dynowrap_step_graph, only: step_graph_t
   use dynowrap_tape, only: tape_t
   use dynowrap_traced_model, only: traced_model_t
   implicit none (type, external)
   private
   public :: traced_steps

   integer, parameter :: max_newton_iterations = 25
   !> Newton's method squares the last correction, so the stage values are then good to rounding.
   real(wp), parameter :: last_correction = 1.0e-7_wp
   real(wp), parameter :: quadratic_rate = 1.0e-3_wp  !! Corrections that shrink faster converge quadratically.

   type :: tapes_t
      type(tape_t) :: values, derivatives, correction
      type(dense_curvature_t) :: dense
      !> With `dense`, the tape writes in its own order, since scattering large arrays lane by lane misses every cache.
      real(wp), allocatable :: batch(:, :)
      integer, allocatable :: sources(:)  !! Where in the batch the gradients and the factors are; 0 holds zero.
   end type tapes_t

   type, extends(lane_steps_t), public :: traced_steps_t
      private
      type(traced_model_t), pointer :: traced => null()  !! The same as `model`.
      type(tapes_t) :: tapes(scheme_discrete:scheme_radau)
      integer, allocatable :: pairing(:)
   contains
      procedure :: use_scheme, advance, differentiate
   end type traced_steps_t
contains
   type(traced_steps_t) function traced_steps(model, shape) result(self)
      type(traced_model_t), pointer, intent(in) :: model
      type(step_shape_t), intent(in) :: shape

      call self%set_model(model, shape)
      self%traced => model
      allocate (self%pairing(shape%n_algebraic), source=0)
   end function traced_steps

   !> The tapes of a scheme are written when it is first used.
   subroutine use_scheme(self, scheme, pairing, status)
      class(traced_steps_t), intent(inout) :: self
      integer, intent(in) :: scheme, pairing(:)
      integer, intent(out) :: status
      type(step_graph_t) :: step
      integer, allocatable :: correction(:), outputs(:)

      status = status_ok
      self%scheme = scheme
      associate (tapes => self%tapes(scheme))
         if (tapes%derivatives%is_ready() .and. all(pairing == self%pairing)) return
         self%pairing = pairing
         select case (scheme)
         case (scheme_discrete)
            call write_euler(step, self%traced, self%shape)
         case (scheme_explicit)
            call write_dormand_prince(step, self%traced, self%shape)
         case default
            call write_radau(step, correction, self%traced, self%shape, pairing)
            call tapes%correction%lay_out(step%graph, correction, .true., status)
         end select
         if (status == status_ok) call tapes%values%lay_out(step%graph, step%values, .true., status)
         outputs = step%derivative_outputs()
         tapes%dense = step%dense
         if (status == status_ok .and. step%dense%stages > 0) call order_outputs(tapes, outputs, status)
         if (status == status_ok) call tapes%derivatives%lay_out(step%graph, outputs, .true., status)
      end associate
   end subroutine use_scheme

   !> Replace the outputs by a blank and the distinct ones, in the order in which they are computed.
   subroutine order_outputs(tapes, outputs, status)
      type(tapes_t), intent(inout) :: tapes
      integer, allocatable, intent(inout) :: outputs(:)
      integer, intent(out) :: status
      integer :: rank(0:maxval(outputs)), k, error
      integer, allocatable :: distinct(:)

      rank = 0
      do k = 1, size(outputs)
         rank(outputs(k)) = outputs(k)
      end do
      distinct = pack(rank, rank /= 0)
      rank(distinct) = [(k, k=1, size(distinct))]
      tapes%sources = rank(outputs)
      outputs = [0, distinct]
      if (allocated(tapes%batch)) deallocate (tapes%batch)
      allocate (tapes%batch(0:size(distinct), lanes), source=0.0_wp, stat=error)
      status = merge(status_ok, status_too_large, error == 0)
   end subroutine order_outputs

   subroutine advance(self, count, columns, ends)
      class(traced_steps_t), intent(inout) :: self
      integer, intent(in) :: count
      real(wp), intent(inout) :: columns(self%height, count), ends(self%shape%n_states + 1, count)
      integer :: first

      if (self%scheme == scheme_radau) then
         do first = 1, count, lanes
            call solve_stages(self, min(lanes, count - first + 1), columns(:, first:))
         end do
      end if
      call self%tapes(self%scheme)%values%run_many(count, self%height, columns, size(ends, 1), ends)
   end subroutine advance

   !> Newton's method on the stage equations of one batch of lanes. Those that fail get NaN.
   subroutine solve_stages(self, count, columns)
      type(traced_steps_t), intent(inout) :: self
      integer, intent(in) :: count
      real(wp), intent(inout) :: columns(self%height, count)
      real(wp) :: corrections(radau_stages*self%shape%n_ode, count), previous(size(corrections, 1), count)
      real(wp) :: change(count), latest
      logical :: done(count)
      integer :: iteration, k, before

      before = self%height - size(corrections, 1)
      done = .false.
      change = huge(change)
      previous = 0
      do iteration = 1, max_newton_iterations
         call self%tapes(scheme_radau)%correction%run_many(count, self%height, columns, size(corrections, 1), &
                                                           corrections)
         do k = 1, count
            if (done(k)) cycle
            latest = relative_size(self, corrections(:, k), columns(before + 1:, k), columns(:, k))
            if (latest <= huge(latest)) then
               previous(:, k) = corrections(:, k)
               columns(before + 1:, k) = columns(before + 1:, k) + previous(:, k)
               ! Once it converges quadratically, the last two corrections foretell the next.
               if (latest < quadratic_rate*change(k) .and. change(k) < 1) then
                  latest = min(latest, sqrt(latest**3)/change(k))
               end if
               change(k) = latest
               done(k) = latest <= last_correction
            else
               ! The last correction left the model's domain: take half of it back.
               previous(:, k) = previous(:, k)/2
               columns(before + 1:, k) = columns(before + 1:, k) - previous(:, k)
               done(k) = iteration == 1
            end if
         end do
         if (all(done)) exit
      end do
      do k = 1, count
         if (change(k) > last_correction) columns(before + 1:, k) = not_a_number
      end do
   end subroutine solve_stages

   pure real(wp) function relative_size(self, correction, stages, start)
      type(traced_steps_t), intent(in) :: self
      real(wp), intent(in) :: correction(radau_stages, self%shape%n_ode), stages(radau_stages, self%shape%n_ode)
      real(wp), intent(in) :: start(self%shape%n_ode)
      real(wp) :: change, magnitude
      integer :: i

      relative_size = 0
      do i = 1, size(start)
         change = sum(abs(correction(:, i)))
         magnitude = sum(abs(stages(:, i))) + abs(start(i)) + self%floor(i) + tiny(change)
         if (.not. change <= huge(change)) then
            relative_size = not_a_number
            return
         end if
         relative_size = max(relative_size, change/max(magnitude, change))
      end do
   end function relative_size

   subroutine differentiate(self, count, columns, derivatives)
      class(traced_steps_t), intent(inout) :: self
      integer, intent(in) :: count
      real(wp), intent(in) :: columns(self%height, count)
      real(wp), intent(inout) :: derivatives(self%shape%ld*(self%shape%n_states + 1 + self%shape%n), count)
      integer :: before, k, slopes

      slopes = self%shape%ld*(self%shape%n_states + 1)
      associate (tapes => self%tapes(self%scheme))
         if (tapes%dense%stages == 0) then
            call tapes%derivatives%run_many(count, self%height, columns, size(derivatives, 1), derivatives)
            return
         end if
         do before = 0, count - 1, lanes
            call tapes%derivatives%run_many(min(lanes, count - before), self%height, columns(:, before + 1:), &
                                            size(tapes%batch, 1), tapes%batch)
            do k = 1, min(lanes, count - before)
               derivatives(:slopes, before + k) = tapes%batch(tapes%sources(:slopes), k)
               call tapes%dense%multiply(tapes%batch(tapes%sources(slopes + 1:), k), &
                                         derivatives(slopes + 1:, before + k))
            end do
         end do
      end associate
   end subroutine differentiate
end module dynowrap_traced_steps
