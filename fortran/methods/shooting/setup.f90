!> Makes a transcription from the functions of a node, and plans the nodes that every control interval needs.
module dynowrap_shooting_setup
   use dynowrap_collocation, only: collocation_points
   use dynowrap_dispatch, only: riccati_padding
   use dynowrap_kinds, only: wp
   use dynowrap_lane_steps, only: end_margin, step_shape_t
   use dynowrap_operations, only: op_input
   use dynowrap_point_rows, only: at_collocation, on_path
   use dynowrap_shooting_mesh, only: plan_t
   use dynowrap_shooting_switches, only: is_in_use
   use dynowrap_traced_model, only: traced_model_t
   use dynowrap_traced_steps, only: traced_steps
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: set_rates, plan_points, pose
contains
   !> For a program whose sizes and residuals are set.
   subroutine set_rates(program, rates, n_ode)
      type(transcription_t), intent(inout) :: program
      type(traced_model_t), pointer, intent(in) :: rates
      integer, intent(in) :: n_ode
      type(step_shape_t) :: shape

      program%ld = riccati_padding*((program%n - 1)/riccati_padding + 1)
      program%plan%moving = program%length_entry /= 0
      if (program%length_entry <= program%n_lasting) program%duration_entry = program%length_entry
      program%plan%settles = associated(program%residuals)
      shape = step_shape_t(n_ode, 0, program%n_states, program%n, program%ld)
      if (program%plan%settles) shape%n_algebraic = program%residuals%n_out
      allocate (program%steps, source=traced_steps(rates, shape))
   end subroutine set_rates

   !> For a program whose groups have started. The arguments describe each control.
   pure subroutine plan_points(program, degree, continuous, entries)
      type(transcription_t), intent(inout) :: program
      integer, intent(in) :: degree(:), entries(:)  !! Where w has the controls' coefficients.
      logical, intent(in) :: continuous(:)
      logical :: used(program%steps%before_weights), jumps, varies
      integer :: g, k, freest

      ! All equalities share their nodes, so they get those of one control as free as any and continuous if any is.
      ! Redundant rows do this optimiser no harm, whereas too few let an equality fail between them.
      freest = max(maxval(degree + merge(0, 1, continuous)), 1) - merge(0, 1, any(continuous))
      associate (plan => program%plan, shape => program%steps%shape)
         allocate (plan%fractions(0), plan%collocates(0))
         ! One step is too coarse for a curve: its quadrature and the rows at its nodes would leave shapes unseen.
         call add_points(plan, [(real(k, wp)/maxval(degree), k=1, max(maxval(degree), 1) - 1)], .false.)
         ! An interval that can grow at the cost of the others would profit from the error of a single step.
         if (program%length_entry > program%n_lasting) call add_points(plan, [(k/4.0_wp, k=1, 3)], .false.)
         do g = 1, size(program%groups)
            if (program%groups(g)%place == on_path) plan%last_fraction = merge(1.0_wp, 1 - end_margin, program%discrete)
            if (program%discrete .or. all(program%groups(g)%place /= [on_path, at_collocation])) cycle
            used = inputs_used(program%groups(g)%model)
            jumps = any(used(entries)) .or. any(used(shape%n_ode - shape%n_algebraic + 1:shape%n_ode))
            varies = any(used(:shape%n_ode)) .or. used(shape%n + 1)  ! With the states or the clock.
            if (program%groups(g)%place == on_path) then
               ! A row that jumps with the controls must also hold just before the jump.
               if (varies .and. jumps) call add_points(plan, [1.0_wp], .false.)
            else if (varies) then
               call add_points(plan, collocation_points([freest], [any(continuous)], [.true.], [jumps]), .true.)
            else
               call add_points(plan, [0.0_wp], .true.)
            end if
         end do
         plan%fractions = min(plan%fractions, 1 - end_margin)
      end associate
   end subroutine plan_points

   pure function inputs_used(model) result(used)
      type(traced_model_t), intent(in) :: model
      logical :: used(model%n_in)
      logical :: in_use(maxval(model%outputs))
      integer :: k

      in_use = is_in_use(model)
      used = .false.
      do k = 1, size(in_use)
         if (in_use(k) .and. model%graph%nodes(k)%op == op_input) used(model%graph%nodes(k)%a) = .true.
      end do
   end function inputs_used

   pure subroutine add_points(plan, fractions, collocate)
      type(plan_t), intent(inout) :: plan
      real(wp), intent(in) :: fractions(:)
      logical, intent(in) :: collocate
      integer :: k, before, after

      do k = 1, size(fractions)
         before = count(plan%fractions < fractions(k))
         after = count(plan%fractions <= fractions(k)) + 1
         plan%fractions = [plan%fractions(:before), fractions(k), plan%fractions(after:)]
         plan%collocates = [plan%collocates(:before), collocate .or. any(plan%collocates(before + 1:after - 1)), &
                            plan%collocates(after:)]
      end do
   end subroutine add_points

   !> Give the program what changes from one solve to the next.
   pure subroutine pose(program, grid, parameters, lower, upper)
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: grid(:), parameters(:), lower(:, :), upper(:, :)

      program%first_grid = grid
      program%parameters = parameters
      program%lower = lower
      program%upper = upper
   end subroutine pose
end module dynowrap_shooting_setup
